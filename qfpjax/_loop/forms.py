"""What is known of a batch without its numbers, and the tiling that follows from that."""

import math
from typing import Any, NamedTuple

import jax

from qfpjax._core.compaction import CACHE_BYTES
from qfpjax._core.node import cached
from qfpjax._core.seal import inside
from qfpjax._core.tiling import Tiling
from qfpjax._loop import driver
from qfpjax._loop.driver import Recorded
from qfpjax._loop.stage import Outcome, Stage, first_outcome
from qfpjax._model.tracing import Constant, programs_in
from qfpjax._problem.call import Call
from qfpjax._problem.problem import Problem

# In entries of one member's Jacobian: the most for lanes, and what a tile of members should hold.
# A stage that factorises makes several such arrays in a turn.
_FOR_FACTORS, _FOR_PRODUCTS = (800, 1 << 11), (1024, 1 << 15)
_FEWEST_LANES, _MOST_LANES = 16, 64
# JAX 0.10 passes even tiny kernels between threads, so there it pays to factorise in tiles.
_FOR_TILES = range(512, 4096) if jax.__version_info__ < (0, 11) else range(0)
_LEAST_SHARED = 256  # entries of a matrix, for its product with a batch to be worth a library call
_WIDEST_PRODUCT, _WIDEST_ENTRYWISE = 1024, 32
_FOR_NAMED, _WIDEST_NAMED = (512, 1 << 15), 256  # their runs are long, so few slots stand idle


class Form(NamedTuple):
    """The structure of a call, which of its leaves differ by member, and one member's shapes."""

    structure: Any
    varies: tuple[bool, ...]
    shapes: tuple[jax.ShapeDtypeStruct, ...] = ()

    def split(self, leaves: Any) -> tuple[list[Any], list[Any]]:
        """The shared leaves, and the members' own."""
        pairs = list(zip(leaves, self.varies, strict=True))
        return [a for a, varies in pairs if not varies], [a for a, varies in pairs if varies]

    def join(self, shared: list[Any], own: list[Any]) -> Call:
        sources = iter(shared), iter(own)
        return self.structure.unflatten([next(sources[flag]) for flag in self.varies])


class Member(NamedTuple):
    """The shapes of one member's arrays, and how a CPU runs several."""

    state: Recorded
    outcome: Outcome
    held: int  # roughly the bytes that it needs in a turn
    tiling: Tiling
    width: int  # the most members side by side


@cached
@inside()
def member_of(kind: type[Stage], form: Form) -> Member:
    def begin(call: Call) -> Any:
        stage = driver.stage_of(kind, call)
        outcome = first_outcome(
            Problem(call) if stage.problem.call.layout.is_wide else stage.problem
        )
        sizes = driver.bytes_of(stage), *_on_a_cpu(stage, form)
        return driver.begin(stage, None), outcome, Constant(sizes)

    state, outcome, sizes = jax.eval_shape(begin, form.structure.unflatten(form.shapes))
    return Member(state, outcome, *sizes.value)


def power_below(count: int) -> int:
    return 1 << max(0, count.bit_length() - 1)


def _on_a_cpu(stage: Stage, form: Form) -> tuple[Tiling, int]:
    entries = stage.entries()
    shares = _shares_a_product(stage, form) and not stage.factorises
    is_named = stage.problem.call.method is not None and not stage.is_wide
    most, tile = _FOR_FACTORS if stage.factorises else _FOR_NAMED if is_named else _FOR_PRODUCTS
    if stage.factorises and stage.suits_lanes and entries in _FOR_TILES:
        return Tiling.TOGETHER, max(power_below(_FOR_PRODUCTS[1] // entries), _FEWEST_LANES)
    if stage.suits_lanes and entries <= most and not shares:
        return Tiling.LANES, min(max(power_below(tile // entries), _FEWEST_LANES), _MOST_LANES)
    if stage.factorises:
        return Tiling.TOGETHER, 1
    widest = _WIDEST_PRODUCT if shares else _WIDEST_NAMED if is_named else _WIDEST_ENTRYWISE
    return Tiling.TOGETHER, min(widest, power_below(CACHE_BYTES // driver.bytes_of(stage)))


def _shares_a_product(stage: Stage, form: Form) -> bool:
    programs = programs_in(stage.problem.call)
    multiplies = any("dot_general" in program.operations for program in programs)
    largest = max((math.prod(a.shape) for a in form.split(form.shapes)[0]), default=0)
    return largest >= _LEAST_SHARED and (multiplies or not programs or bool(stage.problem.linear))
