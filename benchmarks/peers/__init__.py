"""Other solvers on each workload. They import their packages late, since all are optional."""
