"""Drawn problems, and a judge of their answers that shares no code with fracpde."""
