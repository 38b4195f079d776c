"""These modules check a problem and its solution, and change no number in it."""
