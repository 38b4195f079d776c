"""These modules turn a problem into the residual and the Jacobian of one step."""
