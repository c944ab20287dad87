"""A seeded share of the planted problems, and checks on the planting and the judge themselves."""

import cvxpy as cp
import numpy as np
import pytest

import qfpjax as qfp
from benchmarks.planted import penalty, problems, runs, verdicts
from benchmarks.planted.runs import FAMILIES, Family

MEMBERS = range(72)  # every shape in every style, at least twice


# One family a test run can afford. Of those by a named method, each takes most of a minute.
QUICK = Family("projection", "default", "float32")
NAMED = [Family("constrained", "Ellipsoid", "float32"), Family("constrained", "Level", "float64")]
DEFAULTS = [family for family in FAMILIES if family.method == "default"]


def cases(families):
    return [
        pytest.param(f, id="-".join(f), marks=[] if f == QUICK else [pytest.mark.slow])
        for f in families
    ]


def assert_nothing_false(run):
    assert run.describe(run.verdicts.false | run.verdicts.wrong_derivative) == []


@pytest.mark.parametrize("family", cases(DEFAULTS + NAMED))
def test_planted_answers_under_jit_and_vmap(family):
    run = verdicts.trial(family, MEMBERS)
    assert_nothing_false(run)
    # The measured shares, with room for chance in so small a sample.
    assert len(run.describe(run.verdicts.undecided)) <= (2 if family.precision == "float64" else 5)
    assert len(run.describe(run.verdicts.flagged)) <= 7


def test_kinks_that_nearly_hold_or_nearly_do_not():
    close = [
        k for k in range(1400, 1900) if problems.labels(QUICK.form, k)[1] == "nearly degenerate"
    ]
    run = verdicts.trial(QUICK, close[: len(MEMBERS)], seed=3)
    assert_nothing_false(run)
    assert len(run.describe(run.verdicts.undecided | run.verdicts.flagged)) <= 7


def test_a_tip_that_only_just_holds_keeps_its_derivative():
    tips = [
        k for k in range(2000) if problems.labels(QUICK.form, k) == ("groups", "nearly degenerate")
    ]
    run = verdicts.trial(QUICK, tips[: len(MEMBERS)])
    assert_nothing_false(run)
    assert len(run.describe(run.verdicts.undecided | run.verdicts.flagged)) <= 4


def test_derivatives_follow_kinks_that_move():
    """Rounding often puts a sample on both sides of a kink. In a few problems that matters."""
    run = verdicts.trial(QUICK, range(640), seed=2)
    assert_nothing_false(run)
    assert len(run.describe(run.verdicts.undecided | run.verdicts.flagged)) <= 12


def test_a_point_that_its_polish_refutes_is_no_projection():
    """Far from the origin, the polished point of the first fails an equality by rounding."""
    assert_nothing_false(verdicts.trial(QUICK, range(5382, 5382 + runs.WIDTH), seed=2))


@pytest.mark.slow
def test_a_stiff_objective_does_not_spoil_the_derivative_at_a_row_s_kink():
    run = verdicts.trial(NAMED[0], [673, 1792, 2008, 3556, 4492, 4633, 4958, 5749] * 2, seed=1)
    assert (run.style == "stiff").all() and np.mean(run.answers.differentiable) >= 0.75
    assert_nothing_false(run)


@pytest.mark.slow
def test_a_variable_in_tiny_units_hides_no_other_at_a_tip():
    scaled = [k for k in range(2600) if problems.labels("free", k) == ("groups", "scaled")]
    assert_nothing_false(
        verdicts.trial(Family("free", precision="float32"), scaled[: len(MEMBERS)])
    )


@pytest.mark.slow
def test_a_first_attempt_that_lands_on_a_tip_is_polished_whatever_the_units():
    members = [519, 3399, 3759, 4713] * 4
    assert_nothing_false(verdicts.trial(Family("free", precision="float32"), members, seed=3))


@pytest.mark.slow
def test_a_polish_that_ends_off_its_rows_is_not_trusted():
    """A stiff objective fakes a kink in the first, and a weak row's tip is hidden in the others."""
    members = [204, 2217, 3009, *MEMBERS[3:]]
    assert_nothing_false(verdicts.trial(Family("constrained", "Ellipsoid"), members))


@pytest.mark.slow
@pytest.mark.parametrize("family", DEFAULTS[1::3], ids="-".join)
def test_planted_answers_without_jit(family):
    run = verdicts.trial(family, range(0, 42, 7), eager=True)
    assert_nothing_false(run)
    assert len(run.describe(run.verdicts.undecided | run.verdicts.flagged)) <= 2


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
