"""Recognise a problem again in another process, so that neither a folder nor hosts mix two.

Every manifest ever written is compared with what is computed here. So an entry never changes
for a call that an earlier release could make; tests/stored holds theirs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr

from qfpjax._bulk.batch import Batch
from qfpjax._bulk.identity.digests import digest, hash_json
from qfpjax._bulk.identity.embedded import exact_numbers, portable_numbers
from qfpjax._bulk.identity.probes import probe, probes_agree
from qfpjax._bulk.identity.texts import coloured, plain, uncoloured
from qfpjax._cuts.optimisers import Ellipsoid, Level
from qfpjax._model.members import Varying
from qfpjax._model.tracing import Traced, programs_in
from qfpjax._problem.call import Call
from qfpjax._problem.constraints.soft import Soft
from qfpjax._problem.constraints.sublevels import Sublevels
from qfpjax._projections.methods.extrapolated import Extrapolated
from qfpjax._projections.methods.superiorized import Superiorized
from qfpjax._version import __version__

# Manifests name the default optimiser by this size, whatever the solver does today.
_LARGEST_NAMED_ELLIPSOID = 12
_SAMPLED_STEPS = (0, 1, 7, 100, 5000)
_INPUTS = "the starts, the members' data, the bounds or the options"
_FUNCTIONS = "the constraints, the objective or their arguments"


class Fingerprint:
    """Nothing is computed until it is asked for: hashing reads all the members' data."""

    def __init__(self, batch: Batch, **changes: Any) -> None:
        self.batch, self.call, self._changes = batch, batch.call.replace(**changes), changes
        self._digests: dict[int, str] = {}
        objective = None if self.call.projecting else self.call.objective
        self._inputs = self.call.constraints, objective, self.call.args, self.call.method
        self._kinds = [type(a).__name__ for a in (*self.call.constraints, objective)]

    @functools.cached_property
    def entries(self) -> dict[str, Any]:
        """The manifest's `problem`."""
        versions = [jax.__version__, __version__]
        others = {"probes": probe(self.batch, **self._changes), "versions": versions}
        return {**self._hashes, **others, "default_tol": self.call.follows_units}

    def for_hosts(self) -> dict[str, Any]:
        """What the hosts of one run must have in common, under the names that an error uses."""
        hashes = self._hashes
        return {
            "the versions of JAX or qfpjax": [jax.__version__, __version__],
            _INPUTS: [hashes["data"], self.call.follows_units],
            _FUNCTIONS: [hashes["code"], hashes["exact_numbers"]],
        }

    def difference(self, stored: dict[str, Any]) -> str | None:
        """What sets the problem of a manifest apart from this one, if anything."""
        reason, call = self._difference(stored), self.call
        is_squared = all(item.power == 2 for item in call.constraints if isinstance(item, Soft))
        if reason and is_squared and getattr(call.objective, "distance", False):
            # Format 3 named most of these projections as it did those with no soft rows.
            return Fingerprint(self.batch, projecting=True)._difference(stored) and reason
        return reason

    def _difference(self, stored: dict[str, Any]) -> str | None:
        def differs(name: str) -> bool:  # earlier releases stored fewer entries
            return name in stored and stored[name] != self.entries[name]

        if differs("data") or differs("default_tol"):
            return f"{_INPUTS} differ"
        if not probes_agree(stored["probes"], self.entries["probes"]):
            return f"{_FUNCTIONS} differ"
        written_under = stored["versions"][0]
        if written_under == jax.__version__:
            same_code = stored["code"] in map(self._code, (plain, coloured, uncoloured))
            return None if same_code and not differs("exact_numbers") else f"{_FUNCTIONS} differ"
        if differs("numbers"):
            return (
                f"the numbers in {_FUNCTIONS} differ (if you changed none, finish the run under "
                f"JAX {written_under}, which began it)"
            )
        return None

    @functools.cached_property
    def _hashes(self) -> dict[str, str]:
        call, kinds = self.call, self._kinds
        parts = jax.tree.leaves(self._inputs, is_leaf=lambda node: isinstance(node, Traced))
        functions = [part for part in parts if isinstance(part, Traced)]
        # In order, so that two arrays cannot change places unnoticed.
        arrays = [self._digest(a) for a in (*call.start, *parts) if not isinstance(a, Traced)]
        return {
            "data": hash_json(self._settings()),
            "code": self._code(plain),
            "numbers": hash_json([kinds, arrays, list(map(portable_numbers, functions))]),
            "exact_numbers": hash_json([arrays, list(map(exact_numbers, functions))]),
        }

    def _code(self, text: Callable[[Jaxpr], str]) -> str:
        texts = [text(program.jaxpr) for program in programs_in(self._inputs)]
        shared = [leaf for leaf in jax.tree.leaves(self._inputs) if not isinstance(leaf, Varying)]
        return hash_json([self._kinds, texts, sorted(map(self._digest, shared))])

    def _settings(self) -> dict[str, Any]:
        call = self.call
        settings = {
            **_method_settings(call),
            "maximize": call.maximizing,
            "limits": [None if a is None else digest(a) for a in (call.tol, call.gap, call.radius)],
            "steps": [int(call.max_steps), call.history],
            "x": [
                [list(shape), dtype.name]
                for shape, dtype in zip(call.layout.shapes, call.layout.dtypes, strict=True)
            ],
            "bounds": [self._digest(leaf) for leaf in jax.tree.leaves(call.bounds)],
            "members": sorted(map(self._digest, self.batch.varying)),
        }
        # Later options appear only when used, so that older folders keep their hash.
        later = {
            "no fallback": not call.fallback,
            "multipliers": call.multipliers,
            "projecting": call.projecting,
            "no iterates": not call.records_x,
            "metric": [self._digest(leaf) for leaf in jax.tree.leaves(call.metric)],
        }
        return settings | {name: value for name, value in later.items() if value}

    def _digest(self, leaf: Any) -> str:
        """Each array is read once. The call keeps it alive, so its id stays its own."""
        if id(leaf) not in self._digests:
            self._digests[id(leaf)] = digest(leaf)
        return self._digests[id(leaf)]


def _method_settings(call: Call) -> dict[str, Any]:
    method = call.method
    unset: dict[str, Any] = {"method": None, "schedule": None, "method fields": {}, "stages": []}
    if call.projecting:
        return unset
    if isinstance(call.objective, Sublevels):
        return unset | {"stages": ["bisection", call.objective.integer, *call.objective.kinds()]}
    if call.objective is not None:
        if method is None:
            method = Ellipsoid() if call.layout.size <= _LARGEST_NAMED_ELLIPSOID else Level()
        return unset | {"stages": [type(method).__name__.lower()] + ["polish"] * call.polish}
    return unset | _steps_of(Extrapolated() if method is None else method)


def _steps_of(method: Any) -> dict[str, Any]:
    names = "weights", "order", "variant", "blocks", "strings"
    fields = {name: getattr(method, name, None) for name in names}
    perturbed = {}
    if isinstance(method, Superiorized):
        fields |= {
            name: getattr(method, name) for name in ("step_length", "decay", "perturbations")
        }
        perturbed = {"perturbed method": _steps_of(method.method)}
    # A schedule is the user's code, which a strict setting of JAX's should not stop here.
    with jax.transfer_guard("allow"), jax.numpy_dtype_promotion("standard"):
        sizes = [float(method.step_size(jax.device_put(np.int32(k)))) for k in _SAMPLED_STEPS]
    return perturbed | {
        "method": type(method).__name__,
        "schedule": [f"{size:.5g}" for size in sizes],
        "method fields": {name: digest(a) for name, a in fields.items() if a is not None},
    }
