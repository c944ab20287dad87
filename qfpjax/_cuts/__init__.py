"""The fallback: cutting planes, whose every claim rests on valid cuts.

Cuts. Let f be quasiconvex, f(z) > 0, and g the gradient at z. For any y with f(y) <= 0, f is at
most f(z) along the segment, so g . (y - z) <= 0. No constant enters, and z may be anywhere outside
the set. A cut at the iterate has no depth, so z is moved downhill along a ray until it is just
outside the set or stops descending. Rows aim at tol / 2, which gives even a point an interior.
Where a kink stops the ray at once, a named method turns its next ray along the kink, and this loop
steps a little beyond the cut. The depth f / |g| is valid for convex rows only.

Emptiness. Weights that are not negative give one more valid inequality, e . (y - x) <= -gap, so
every solution is at least gap / |e| away. Both are recomputed from the cuts, less their rounding.
If n + 1 normals span every direction, slightly other weights cancel exactly, and the radius is
infinite. By default the normals must also cancel in each variable, so that one of huge scale cannot
fake a conflict. The interior-point method's proofs pass the same check. `ToTheEnd` has another:
by the paper's (25), each step lowers the squared distance to every solution by a known amount.

Bounds. The objective's cuts hold every point that is better than the best. Once they leave only a
width w, the optimum is at least best - L w (Konnov), with twice a mean of their slopes for L.

Three recoveries may move away from a solution: the jump off a NaN or a plateau, the margin inside
open domains and shallow cuts, and rescaling, after which distances shrink in the scaled norm.
"""
