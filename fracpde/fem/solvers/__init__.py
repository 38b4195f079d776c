"""These modules solve the equation of one step: the nonlinear methods, and the linear solver beneath them."""
