"""The first tier: flat loops that guess their way to an answer, and then check it."""
