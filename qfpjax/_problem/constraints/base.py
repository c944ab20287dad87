"""A constraint as the user writes it."""

from qfpjax._core.node import Node
from qfpjax._model.functions import Scope
from qfpjax._problem.constraints.block import Block
from qfpjax._problem.constraints.objectives import Objective


class Constraint(Node):
    """Holds the user's functions and arrays, and makes blocks of them."""

    def prepare(self, scope: Scope, name: str) -> "Constraint":
        """Check it against x and args, and trace its functions. Runs before any solving."""
        raise NotImplementedError

    def has_rows(self) -> bool:
        """Once it is prepared. General code often makes a group of none, which is left out."""
        return True

    def block(self, scope: Scope) -> Block:
        raise NotImplementedError

    def domain_block(self, scope: Scope) -> Block | None:
        """The rows that must be negative for `block` to mean anything."""
        return None

    def objective(self, scope: Scope, maximizing: bool) -> Objective:
        """The function to minimise or maximise, when this is used as an objective."""
        return Objective(self.block(scope).function, maximizing)
