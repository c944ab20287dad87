"""The method of multipliers, for smooth problems that are too large for a matrix."""
