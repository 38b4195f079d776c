"""The adaptive scheme is product integration with a variable step and a variable degree."""
