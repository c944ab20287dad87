"""The text of a traced function, which JAX prints by the display settings of its process."""

import re
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from qfpjax._core.jaxprs import opened

_ADDRESS, _COLOUR = re.compile("0x[0-9a-f]+"), re.compile("\x1b\\[[0-9;]*m")


def plain(jaxpr: Jaxpr) -> str:
    """The same in every process: without colour, and under NumPy's default print options."""
    with np.printoptions(
        precision=8, threshold=1000, edgeitems=3, linewidth=75, suppress=False, nanstr="nan",
        infstr="inf", sign="-", formatter=None, floatmode="maxprec", legacy=False,
    ):  # fmt: skip
        return uncoloured(jaxpr)


def uncoloured(jaxpr: Jaxpr) -> str:
    """What releases up to 0.3 hashed when their output was piped."""
    return _ADDRESS.sub("", _COLOUR.sub("", str(jaxpr)))


def coloured(jaxpr: Jaxpr) -> str:
    """What they hashed in a terminal or a notebook."""
    return _ADDRESS.sub("", _in_colour(jaxpr))


def _in_colour(jaxpr: Jaxpr) -> str:
    text = jaxpr.pretty_print(use_color=True)
    for part in sorted(_printed_apart(jaxpr), key=lambda part: -len(str(part))):
        text = text.replace(str(part), _in_colour(part))
    return text


def _printed_apart(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """Those in a named tuple, as a linear solve has them, which `use_color` does not reach."""
    for step in jaxpr.eqns:
        for setting in step.params.values():
            for part in jax.tree.leaves(setting):
                if isinstance(part, ClosedJaxpr | Jaxpr):
                    inner = opened(part)[0]
                    direct = part is setting or type(setting) is tuple
                    yield from _printed_apart(inner) if direct else [inner]
