"""A primal-dual interior-point method (Mehrotra, 1992) on the standard form.

`loop.py` is the method, with `sides.py` and `steps.py`. It is given a goal,
which says when an iterate is good enough: `nearest.py`, `minimum.py`, or any point that meets the
rows. `stages.py` reads its results.
"""
