"""A seeded share of the planted problems, and checks on the planting and the judge themselves."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from quick import quick_jit

import qfpjax as qfp
from benchmarks.planted import penalty, problems, runs, verdicts
from benchmarks.planted.runs import FAMILIES, Family

MINIMA = "free", "constrained"
MEMBERS = range(72)  # every shape in every style, at least twice


# A family takes a minute or two to compile under `jit`, so each form has that in one precision.
SHARED = Family("projection", "default", "float32")
DEFAULTS = [family for family in FAMILIES if family.method == "default"]
STAGED = [
    *(family for family in DEFAULTS if family.form == "polytope"),
    Family("constrained", "default", "float64"),
    Family("free", "default", "float32"),
    Family("constrained", "Ellipsoid", "float32"),  # with the level method after it
]
EAGER = [Family("projection"), Family("constrained", precision="float32"), Family("free", "Level")]


def members(form, count, shape=None, style=None):
    def is_wanted(k):
        own = problems.labels(form, k)
        return shape in (None, own[0]) and style in (None, own[1])

    return list(itertools.islice(filter(is_wanted, itertools.count()), count))


def assert_right(run, least_share):
    """Nothing is false, and so large a share is solved with a derivative that can be trusted."""
    found = run.verdicts
    assert run.describe(found.false | found.wrong_derivative) == []
    doubtful = run.describe(found.undecided | found.flagged)
    assert len(doubtful) <= (1 - least_share) * len(run.members), doubtful


@pytest.mark.slow
@pytest.mark.parametrize("family", STAGED, ids="-".join)
def test_planted_answers_under_jit_and_vmap(family):
    hard = members(family.form, 32, "groups" if family.form != "polytope" else None, "scaled")
    hard += members(family.form, 32, style="stiff" if family.form in MINIMA else None)
    jit = quick_jit if family.form == "constrained" else jax.jit  # these take the longest
    assert_right(verdicts.trial(family, [*MEMBERS, *hard], jit=jit), 0.95)


@pytest.mark.slow
def test_planted_projections_with_kinks_that_move_or_only_just_hold():
    """Only a few problems in hundreds would show it if a derivative did not follow its kinks."""
    assert_right(verdicts.trial(SHARED, range(320), seed=2), 0.98)
    for shape in None, "groups":
        close = members(SHARED.form, 64, shape, "nearly degenerate")
        assert_right(verdicts.trial(SHARED, close, seed=3), 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("family", EAGER, ids="-".join)
def test_planted_answers_without_jit(family):
    assert_right(verdicts.trial(family, range(0, 42, 7), eager=True), 0.8)


def conic_penalty(z, data):
    weights, (frame, centre), (corner,), (planes, heights), (axes, tips), network, hinges = data
    first, first_bias, second, skip, second_bias = network
    sides = hinges[0] @ z + hinges[1]
    terms = [
        cp.sum_squares(frame @ (z - centre)) / 2 + cp.sum(cp.logistic(z)),
        cp.norm1(z - corner),
        cp.max(planes @ z + heights),
        sum(cp.norm((axes @ z - tips)[k : k + 2]) for k in range(0, penalty.N, 2)),
        cp.sum(cp.pos(second @ cp.pos(first @ z + first_bias) + skip @ z + second_bias)),
        cp.sum(cp.maximum(sides, -penalty.LEFT_SLOPE * sides)),
    ]
    return sum(weight * term for weight, term in zip(weights, terms, strict=True) if weight)


def clarabel(form, p, nudge):
    """The optimum of a problem in the plain style, where x is z."""
    z, tilt = cp.Variable(penalty.N), nudge[problems.TILT]
    shifted = z - nudge[problems.SHIFT]
    if form in problems.PROJECTIONS:
        cost = cp.sum_squares(z - p.start - tilt)
    else:
        cost = cp.sum_squares(p.frame @ shifted - p.target) / 2 - (p.tilt + tilt) @ z
        cost += conic_penalty(shifted, p.cost)
    excess, moved = p.matrix @ z - p.sides - nudge[problems.SIDES], z - nudge[problems.BOUNDS]
    rows = [excess[:-1] <= 0, excess[-1] == 0]
    rows += [moved >= np.maximum(p.lower, -99), moved <= np.minimum(p.upper, 99)]
    if form != "polytope":
        rows.append(conic_penalty(shifted, p.row) <= p.level + nudge[problems.LEVEL])
    accuracy = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Minimize(cost), [] if form == "free" else rows).solve(cp.CLARABEL, **accuracy)
    return z.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("form", problems.FORMS)
def test_clarabel_finds_what_was_planted(form):
    step, rng = 2e-3, np.random.default_rng(0)
    for member in [k for k in range(42) if problems.labels(form, k)[1] == "plain"]:
        problem, truth = problems.draw(form, "float64", member)
        direction = rng.normal(size=problems.PARAMETERS) / 4
        behind, at, ahead = (clarabel(form, problem, t * direction) for t in (-step, 0, step))
        np.testing.assert_allclose(at, truth.z, atol=2e-5)
        slope = problem.cotangent @ (ahead - behind) / (2 * step)
        assert slope == pytest.approx(truth.gradient @ direction, rel=5e-3, abs=5e-3)


def exact_answers(family):
    batch, truth = runs.draw(family, MEMBERS)
    x = (batch.shift + batch.unit * truth.z).astype(family.precision)
    x = x if family.form == "free" else np.clip(x, batch.lower, batch.upper)
    zeros, value = np.zeros(len(x)), truth.optimum
    ending = x, zeros + qfp.Status.SUCCESS, zeros, zeros + np.inf
    return batch, truth, runs.Answers(*ending, value, value, zeros == 0, truth.gradient)


@pytest.mark.parametrize("family", DEFAULTS[1::3], ids="-".join)
def test_the_judge_accepts_the_rounded_truth(family):
    found = verdicts.judge(family, *exact_answers(family))
    assert not np.any([found.false, found.undecided, found.wrong_derivative, found.flagged])


def test_the_judge_rejects_small_errors():
    def judged(form, field, spoil):
        batch, truth, exact = exact_answers(Family(form))
        spoilt = exact._replace(**{field: spoil(getattr(exact, field), batch)})
        return verdicts.judge(Family(form), batch, truth, spoilt)

    def raised(value, batch):
        return value + 1e-6 * batch.objective_factor

    def moved(x, batch):
        return x + 1e-4 * batch.unit

    assert judged("projection", "x", moved).faults["wrong projection"].all()
    assert judged("constrained", "value", raised).faults["value above the optimum"].all()
    assert judged("constrained", "bound", raised).faults["bound beyond the optimum"].all()
    assert judged("free", "bound", lambda bound, _: bound - np.inf).faults["gap missed"].all()
    assert judged("free", "gradient", lambda gradient, _: 1.03 * gradient).wrong_derivative.all()
    assert judged("free", "status", lambda status, _: status + qfp.Status.UNBOUNDED).false.all()


@pytest.mark.slow
def test_far_from_the_origin_a_polish_may_move_x_by_the_rounding_of_float32():
    family = Family("projection", precision="float32", kinks="hidden")
    shifted = members(family.form, 16, "1-norm", "shifted")
    assert_right(verdicts.trial(family, shifted, jit=quick_jit), 1)


@pytest.mark.slow
def test_the_curvature_of_a_tip_excuses_no_slope_that_runs_through_it():
    family = Family("constrained", precision="float32", kinks="hidden")
    found = verdicts.trial(family, [675, 1497], seed=5, eager=True).verdicts
    assert not (found.false | found.undecided).any()


def test_a_bound_that_only_just_holds_does_not_pull_x_off_an_equality():
    family = Family("constrained")
    problem, truth = problems.draw(family.form, family.precision, 18, seed=5)
    found = runs.call(family, problem)
    assert found.success and found.violation <= 1e-10
    assert found.value == pytest.approx(truth.optimum, abs=1e-10)


@pytest.mark.slow
def test_a_warm_finish_counts_a_nested_piece_above_its_level():
    run = verdicts.trial(Family("free", "Ellipsoid"), range(944, 960), jit=quick_jit)
    assert not run.describe(run.verdicts.false | run.verdicts.undecided)


@pytest.mark.slow
def test_rows_in_tiny_variables_are_not_moved_by_the_rounding_of_a_unit():
    found = verdicts.trial(Family("constrained", "default", "float32"), [122, 161, 196]).verdicts
    assert not (found.false | found.undecided | found.wrong_derivative).any()
