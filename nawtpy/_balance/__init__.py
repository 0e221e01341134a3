"""How alike the arms and the target are, as numbers: moments, ranges and outliers."""
