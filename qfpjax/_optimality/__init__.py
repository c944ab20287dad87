"""What the first attempts and the fallback both know about optima.

Newton's method reads its gap off its multipliers, and counts several times the parts that it can
only estimate. Its system must be definite by more than rounding, and confine the nearly optimal
points to a neighbourhood of x; for quasiconvex functions, a minimum so enclosed is global.
`minima.py` then rules out a ledge. With cones, the KKT conditions must hold to rounding; if a small
force is left, the bound allows for it within a finite radius. All these tests are numerical.
"""
