"""Read a traced function: which of its rows are affine, convex, or described by one that is."""
