"""These modules solve a linear problem with no steps, by inverting its Laplace transform."""
