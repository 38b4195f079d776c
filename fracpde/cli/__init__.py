"""The command line and its case files."""
