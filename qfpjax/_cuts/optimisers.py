"""The choices for `method=` in `minimize` and `maximize`."""

from qfpjax._core.node import Node


class Ellipsoid(Node):
    """Shrink an ellipsoid around the optimum.

    Steps are very cheap, and their number grows with the square of the number of variables.
    """


class Level(Node):
    """Project onto remembered cuts, below the best value. This is the default's fallback."""
