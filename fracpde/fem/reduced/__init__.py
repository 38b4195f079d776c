"""The fast path for linear problems: one more space half, whose states are a few dozen coordinates."""
