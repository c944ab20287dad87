"""Pytrees, arrays, control flow and user functions: what every other layer builds on."""
