"""Batched, differentiable quasiconvex feasibility, projection and minimisation in JAX."""

from qfpjax._api import maximize, minimize, project, solve
from qfpjax._batch_api import maximize_batch, minimize_batch, solve_batch
from qfpjax._bulk.starts import RandomStarts
from qfpjax._bulk.store import StoreError, load
from qfpjax._constraints.convex import Convex, Ratio
from qfpjax._constraints.linear import Linear, LinearFractional
from qfpjax._constraints.quasiconvex import Quasiconvex
from qfpjax._core.functions import Rows
from qfpjax._core.members import PerMember, Ragged
from qfpjax._methods.divergent import DivergentSeries
from qfpjax._methods.eremin import Eremin
from qfpjax._methods.extrapolated import Extrapolated
from qfpjax._methods.parallel import Parallel
from qfpjax._methods.sequential import Cyclic, MostViolated
from qfpjax._optimisers import Ellipsoid, Level
from qfpjax._solution import History, Solution, Status

__version__ = "0.1.0"
