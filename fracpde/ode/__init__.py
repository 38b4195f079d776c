"""Scalar equations and systems, on NumPy and SciPy alone. Under MPI each rank solves its own copy."""
