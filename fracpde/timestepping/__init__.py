"""The time half sees states as plain arrays, and turns each derivative D θ of a step into (θ − b) / β."""
