"""Files of measurements, from bytes to columns of numbers. Nothing here needs DOLFINx."""
