"""Constraints that may be violated, at a price."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qfpjax._core.node import static
from qfpjax._model.functions import Scope, constant
from qfpjax._model.members import Ragged
from qfpjax._model.validate import as_array, require
from qfpjax._problem.constraints.base import Constraint
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.objectives import Objective
from qfpjax._problem.constraints.quasiconvex import prepare_one


class Soft(Constraint):
    """Rows that may be violated, each at the cost weight * max(row, 0) ** power.

    The cost is added to |x - y|² / 2 in `project` and to the objective in `minimize`, and taken
    from it in `maximize`. `solve` minimises it alone.

    Args:
        constraint: One whose rows are declared, or read, as convex.
        weight: A number, or one for each row; finite and not negative.
        power: 1 or 2. With 1, a weight that is large enough makes the rows hold if they can.
    """

    constraint: Any
    weight: Any = 1.0
    power: int = static(default=2)

    def __post_init__(self) -> None:
        if (
            isinstance(self.power, jax.core.Tracer)
            or np.ndim(self.power)
            or self.power not in (1, 2)
        ):
            raise ValueError(f"Soft: power must be 1 or 2, not {self.power!r}.")
        weight = as_array(self.weight, "Soft: weight")
        require(
            weight, "Soft: weight", lambda a: (a >= 0) & np.isfinite(a), "finite and not negative"
        )
        vars(self).update(weight=weight, power=int(self.power))

    def prepare(self, scope: Scope, name: str) -> "Soft":
        if not name.startswith("constraints") or name.endswith("Soft"):
            raise TypeError(f"{name}: Soft goes only among a call's constraints, and only once.")
        inner = prepare_one(self.constraint, scope, f"{name}: Soft")
        if any(isinstance(leaf, Ragged) for leaf in jax.tree.leaves((inner, self.weight))):
            raise TypeError(
                f"{name}: Soft cannot take Ragged data. Fill it up to one length in PerMember, and "
                "give the added rows the weight zero."
            )
        return self.replace(constraint=inner)

    def has_rows(self) -> bool:
        return self.constraint.has_rows()

    def block(self, scope: Scope) -> Block:
        return self.constraint.block(scope)


class Penalised(Constraint):
    """The objective of a call that has soft rows, before their cost is added."""

    goal: Constraint | None
    distance: bool = static()  # from the start counts too: the call is a projection

    def objective(self, scope: Scope, maximizing: bool) -> Objective:
        if self.goal is None:
            return Objective(constant(jnp.zeros(1, scope.layout.dtype)), False)
        return self.goal.objective(scope, maximizing)


def hardened(constraints: Any) -> list[Any]:
    """One constraint or a list, without `Soft` around any."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    return [item.constraint if isinstance(item, Soft) else item for item in listed]
