"""These schemes step through a given grid: L1, Grünwald-Letnikov, and any other convolution."""
