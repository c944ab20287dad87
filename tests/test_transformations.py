"""Each call's derivative in each kind of input, under each transformation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized
from jax.extend.core import subjaxprs
from test_derivatives import assert_close, differences

import qfpjax as qfp
from qfpjax._core.seal import seal
from qfpjax._loop.plans import Solver

# The start or y, an argument, a constraint's array, a bound, and a number that is closed over
THETAS = np.array([[2.0, 1.0, 0.5, 0.3, 0.1], [2.2, 1.1, 0.6, 0.25, 0.2]])
WEIGHTS = np.array([1.0, -2.0, 3.0, 0.5])


def problem(theta):
    ball = qfp.Convex(lambda x, radius: (x - theta[4]) @ (x - theta[4]) - radius**2)
    constraints = [ball, qfp.Linear(jnp.array([[1, theta[2], 0, 0]]), upper=0.5)]
    bounds = None, jnp.array([9, 9, theta[3], 9])
    return constraints, jnp.array([theta[0], 1.5, 2.0, 1.0]), (theta[1],), bounds


def solve(theta):
    constraints, start, args, bounds = problem(theta)
    options = {"bounds": bounds, "method": qfp.Parallel(), "max_steps": 6}
    return qfp.solve(constraints, start, args, **options).x @ WEIGHTS


def project(theta):
    constraints, y, args, bounds = problem(theta)
    return qfp.project(constraints, y, args, bounds=bounds).x @ WEIGHTS


def maximize(theta):
    constraints, y, args, bounds = problem(theta)
    gain = lambda x, _: jnp.arctan(x @ y)  # noqa: E731
    result = qfp.maximize(gain, jnp.zeros(4), args, constraints=constraints, bounds=bounds)
    return result.x @ WEIGHTS + result.value


CALLS = [(call.__name__, call) for call in (solve, project, maximize)]


@pytest.mark.slow
class TestDerivativesAgreeWithDifferences(chex.TestCase):
    def expected(self, call):
        found = np.stack([differences(call, theta, 1e-5) for theta in THETAS])
        assert np.abs(found[0]).min() > 1e-3  # every input matters
        return found

    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.named_parameters(*CALLS)
    def test_in_reverse(self, call):
        """Under `jit` in a loop, with `vmap` outside; without it, with `vmap` inside."""

        def scanned(theta):
            return jax.lax.scan(lambda total, t: (total + call(t), None), 0.0, theta[None])[0]

        gradients = jax.grad(lambda thetas: jax.vmap(call)(thetas).sum())
        if self.variant.type == chex.ChexVariantType.WITH_JIT:
            gradients = jax.vmap(jax.grad(scanned))
        assert_close(self.variant(gradients)(THETAS), self.expected(call))

    @parameterized.named_parameters(*CALLS)
    def test_forward(self, call):
        change = jax.jvp(call, (THETAS[0],), (THETAS[1],))[1]
        assert_close(change, self.expected(call)[0] @ THETAS[1])


def solvers_in(jaxpr):
    sealed = (step for step in jaxpr.eqns if step.primitive is seal)
    own = sum(isinstance(step.params["program"].function, Solver) for step in sealed)
    return own + sum(map(solvers_in, subjaxprs(jaxpr)))


@pytest.mark.parametrize("double", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.value_and_grad,
        jax.jacfwd,
        lambda f: jax.grad(lambda a: jax.vmap(jax.jit(f))(a[None]).sum()),
    ],
    ids=["plain", "reverse", "forward", "nested"],
)
def test_a_call_solves_once(transform, double):
    with jax.enable_x64(double):
        assert solvers_in(jax.make_jaxpr(transform(project))(THETAS[0]).jaxpr) == 1
