"""The standard form: the least cost(v), where every side's value is at most zero.

v is x, followed by any variables that kinks need. The sides are those of the user's rows, of the
bounds, and of the kinks' pieces, each of which stays below its kink's level.
"""
