"""Nearest points of polyhedra."""
