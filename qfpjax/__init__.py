"""Batched, differentiable quasiconvex feasibility, projection and minimisation in JAX."""

from qfpjax._api import maximize, minimize, project, solve
from qfpjax._batch_api import maximize_batch, minimize_batch, project_batch, solve_batch
from qfpjax._bulk.starts import RandomStarts
from qfpjax._bulk.storage.store import StoreError, load
from qfpjax._check import CheckReport, Counterexample, check
from qfpjax._cuts.optimisers import Ellipsoid, Level
from qfpjax._explain import explain
from qfpjax._model.functions import Rows
from qfpjax._model.members import PerMember, Ragged
from qfpjax._optax import keep_feasible
from qfpjax._problem.constraints.convex import Convex, Ratio
from qfpjax._problem.constraints.linear import Linear, LinearFractional
from qfpjax._problem.constraints.quasiconvex import Quasiconvex
from qfpjax._problem.constraints.semidefinite import Semidefinite
from qfpjax._problem.constraints.soft import Soft
from qfpjax._problem.constraints.sublevels import Sublevels
from qfpjax._projections.methods.divergent import DivergentSeries
from qfpjax._projections.methods.eremin import Eremin
from qfpjax._projections.methods.extrapolated import Extrapolated
from qfpjax._projections.methods.parallel import Parallel
from qfpjax._projections.methods.sequential import Cyclic, MostViolated
from qfpjax._projections.methods.superiorized import Superiorized
from qfpjax._projections.methods.sweeps import BlockIterative, StringAveraged
from qfpjax._solution import History, Solution, Status
from qfpjax._subgradients import lower_subgradient, star_subgradient
from qfpjax._version import __version__ as __version__

__all__ = [
    "BlockIterative",
    "CheckReport",
    "Convex",
    "Counterexample",
    "Cyclic",
    "DivergentSeries",
    "Ellipsoid",
    "Eremin",
    "Extrapolated",
    "History",
    "Level",
    "Linear",
    "LinearFractional",
    "MostViolated",
    "Parallel",
    "PerMember",
    "Quasiconvex",
    "Ragged",
    "RandomStarts",
    "Ratio",
    "Rows",
    "Semidefinite",
    "Soft",
    "Solution",
    "Status",
    "StoreError",
    "StringAveraged",
    "Sublevels",
    "Superiorized",
    "check",
    "explain",
    "keep_feasible",
    "load",
    "lower_subgradient",
    "maximize",
    "maximize_batch",
    "minimize",
    "minimize_batch",
    "project",
    "project_batch",
    "solve",
    "solve_batch",
    "star_subgradient",
]
