"""Operators N[u], as weak forms in UFL."""
