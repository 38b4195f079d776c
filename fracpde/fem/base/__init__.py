"""These helpers for matrices, measures and quadrature know nothing of the equation."""
