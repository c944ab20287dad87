"""The optimality conditions of the standard form, linearised.

One system gives the interior-point method's steps and an answer's derivative. They differ only in
how stiff each side is.
"""
