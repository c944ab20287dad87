"""What the interior-point method and the cutting planes both know about optima and emptiness.

`conditions.py`, `sampled.py` and `newton.py` are for kinks that are not read, and so have no place
in the standard form. Their pieces are found by samples around x.
"""
