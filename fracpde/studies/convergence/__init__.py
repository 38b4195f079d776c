"""`converge`: one tolerance for the whole answer, in space and time."""
