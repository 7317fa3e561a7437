"""Products, factors and the DFT."""
