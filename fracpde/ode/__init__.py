"""Scalar equations and systems run on NumPy and SciPy alone. Under MPI each rank solves its own copy."""
