"""The time half: it sees states as plain arrays, and turns each step into u + β (N[u] − f) = b."""
