"""A geometric programme with its sensitivities, and entropic assignments with their gradient."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr

import qfpjax as qfp
from benchmarks.harness import Race, Targets, cpu_time, measure, start, wanted
from benchmarks.peers import geometric as peers
from benchmarks.workloads import Array

FLOOR, MOST_STEPS, SAMPLE = 292.5, 30, 100
PRECISIONS = {"float64": 1e-6, "float32": 1e-4}  # the errors that are allowed
timed = partial(measure, clock=cpu_time)


def box(x: Any, walls: Any) -> Any:
    """Limits on areas and proportions. The largest volume is (walls / 3) ** 1.5."""
    h, w, d = x
    areas = [2 * (h * w + h * d) / walls, w * d / FLOOR]
    return jnp.stack([*areas, w / h / 2, h / w / 2, w / d / 2, d / w / 2]) - 1


def largest_volume(walls: Any) -> tuple[Any, qfp.Solution]:
    found = qfp.maximize(
        lambda x, _: x.prod(), jnp.ones(3), (walls,), constraints=box, bounds=(0, None)
    )
    return found.value, found


def assignment(scores: Any, temperature: Any, weights: Any) -> tuple[Any, qfp.Solution]:
    def gain(plan: Any) -> Any:
        return jnp.sum(scores * plan + temperature * entr(plan))

    def sums(plan: Any) -> Any:
        return jnp.abs(jnp.append(plan.sum(0), plan.sum(1)) - 1)

    even = np.full(scores.shape, 1 / len(scores))
    found = qfp.maximize(gain, even, constraints=sums, bounds=(0, None))
    return jnp.vdot(weights, found.x), found


def balanced(scores: Array, temperature: float, weights: Array) -> tuple[Array, Array]:
    """The plan and the gradient in NumPy: Newton's method on Sinkhorn's scalings, while cooling."""
    order = len(scores)
    sums = np.vstack([np.kron(np.eye(order), np.ones(order)), np.tile(np.eye(order), order)])
    prices = np.zeros(2 * order)
    for heat in np.repeat(np.geomspace(10, temperature, 40), [3] * 39 + [40]):
        plan = np.exp((scores.ravel() - prices @ sums) / heat)
        step = np.linalg.lstsq(sums * plan @ sums.T, sums @ plan - 1, rcond=1e-14)[0]
        prices += heat * step / max(1, np.abs(step @ sums).max())
    along = np.linalg.lstsq(sums * plan @ sums.T, sums @ (plan * weights.ravel()), rcond=1e-14)[0]
    slopes = plan * (weights.ravel() - along @ sums) / temperature
    return plan.reshape(scores.shape), slopes.reshape(scores.shape)


def _close(found: Any, true: Array, error: float) -> Array:
    """By member, relative to the largest entry or to one."""
    found, true = (np.reshape(a, (len(true), -1)) for a in (found, true))
    return np.abs(found - true).max(1) <= error * np.maximum(np.abs(true).max(1), 1)


def _judge(targets: Targets, what: str, right: Array, found: qfp.Solution) -> Array:
    right = right & np.asarray(found.success)
    targets.all_of(f"{what}: right, with the derivative", right)
    targets.at_most(f"{what}: mean steps", float(np.mean(found.steps)), MOST_STEPS)
    return right


def _precisions(options: argparse.Namespace) -> list[tuple[str, float]]:
    return list(PRECISIONS.items())[: 1 if options.alone else None]


def boxes(options: argparse.Namespace, targets: Targets) -> None:
    walls = np.linspace(100, 200, options.members)
    volumes, race = (walls / 3) ** 1.5, Race("Boxes, in CPU time")
    slopes = 1.5 * volumes / walls
    for precision, error in _precisions(options):
        with jax.enable_x64(precision == "float64"):
            ours = timed(jax.jit(jax.vmap(jax.grad(largest_volume, has_aux=True))), walls)
        gradient, found = jax.device_get(ours.result)
        right = _close(found.value, volumes, error) & _close(gradient, slopes, error)
        race.add(f"qfpjax, {precision}", ours, _judge(targets, f"boxes, {precision}", right, found))
    if wanted(options, "cvxpy"):
        chosen = np.linspace(0, len(walls) - 1, SAMPLE).astype(int)
        theirs = timed(peers.boxes_by_cvxpy(walls[chosen], FLOOR))
        right = _close(theirs.result[0], volumes[chosen], 1e-6)
        race.add("CVXPY", theirs, right & _close(theirs.result[1], slopes[chosen], 1e-3))
        targets.at_least("boxes: lead over CVXPY", race["CVXPY"] / race["qfpjax, float64"], 20)
    race.show()
    what = "Geometric programme: the largest box, with its sensitivity (CPU time)"
    race.publish(what, "qfpjax, float64", "CVXPY")


def assignments(options: argparse.Namespace, targets: Targets) -> None:
    random, count = np.random.default_rng(options.seed), options.members // 4
    # Both precisions get the same numbers.
    scores = random.normal(size=(count, options.order, options.order)).astype("f").astype(float)
    weights = random.normal(size=scores.shape[1:])
    heats, race = np.geomspace(0.02, 0.2, count), Race("Assignments, in CPU time")
    truth = (balanced(*member, weights) for member in zip(scores, heats, strict=True))
    plans, slopes = map(np.array, zip(*truth, strict=True))
    for precision, error in _precisions(options):
        with jax.enable_x64(precision == "float64"):
            layer = jax.vmap(jax.grad(assignment, has_aux=True), (0, 0, None))
            ours = timed(jax.jit(layer), scores, heats, weights)
        gradient, found = jax.device_get(ours.result)
        right = _close(found.x, plans, error) & _close(gradient, slopes, 1e-4)
        right = _judge(targets, f"assignments, {precision}", right & found.differentiable, found)
        race.add(f"qfpjax, {precision}", ours, right)
    if wanted(options, "moreau"):
        theirs = timed(peers.assignments_by_moreau(scores, heats, weights))
        right = _close(theirs.result[0], plans, 1e-3) & _close(theirs.result[1], slopes, 1e-2)
        race.add("Moreau", theirs, right)
        lead = race["Moreau"] / race["qfpjax, float64"]
        targets.at_least("assignments: lead over Moreau", lead, 2)
    race.show()
    what = f"Entropic assignment, {options.order} x {options.order}, with gradient (CPU time)"
    race.publish(what, "qfpjax, float64", "Moreau")


def main() -> None:
    options, targets = start(__doc__, members=1000, order=5, seed=0, only=""), Targets()
    for part in boxes, assignments:
        if options.only in part.__name__:
            part(options, targets)
    targets.show()


if __name__ == "__main__":
    main()
