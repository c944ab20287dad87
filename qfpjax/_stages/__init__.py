"""Stages: the solvers that the one loop runs, each taking over where another ends."""
