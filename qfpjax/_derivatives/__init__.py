"""Derivatives of answers: implicit for nearest points and minima, unrolled for `solve`."""
