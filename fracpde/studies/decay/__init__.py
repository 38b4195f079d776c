"""The theory of long-time decay, as tools. Sections cited are those of Wang and Stynes, arXiv 2204.04673."""
