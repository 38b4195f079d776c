"""What calls `solve` many times, or reasons about a run."""
