"""A problem as the solvers see it: variables, traced functions and matrices."""
