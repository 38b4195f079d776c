"""The fast path for linear problems works on a reduced basis, in which a state is a few dozen coordinates."""
