"""What is to be solved: the constraints, one member's call, and the solvers' views of it."""
