"""A run: the loop, its measurements, its output and its result."""
