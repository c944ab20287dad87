"""Random expressions, as functions of (x, xp) that NumPy can evaluate as well as JAX."""

import jax
import numpy as np
import scipy.special

SIZE = 3


def special(xp):
    return scipy.special if xp is np else jax.scipy.special


ENTRYWISE = [
    lambda u, xp: -u,
    lambda u, xp: xp.abs(u),
    lambda u, xp: u * u,
    lambda u, xp: xp.sqrt(u),
    lambda u, xp: xp.log(u),
    lambda u, xp: xp.log1p(u),
    lambda u, xp: xp.exp(u / 4),
    lambda u, xp: xp.tanh(u / 4),
    lambda u, xp: xp.arctan(u),
    lambda u, xp: xp.cosh(u / 4),
    lambda u, xp: xp.sin(u),
    lambda u, xp: 1 / u,
    lambda u, xp: u / (1 + u),
    lambda u, xp: 0.5**u,
    lambda u, xp: special(xp).expit(u),
    lambda u, xp: xp.logaddexp(u, 0),
    lambda u, xp: np.maximum(u, 0) if xp is np else jax.nn.relu(u),
    lambda u, xp: xp.clip(u, -1, 2),
    lambda u, xp: xp.minimum(u, 1),
    lambda u, xp: xp.where(u > 0, u, -2 * u),
    lambda u, xp: xp.cumsum(u),
    lambda u, xp: u[::-1],
    lambda u, xp: special(xp).entr(u),
    lambda u, xp: u * xp.log(u),
    lambda u, xp: -u * xp.log(u + 0.1),
    lambda u, xp: u * xp.exp(u),
    lambda u, xp: special(xp).ndtr(u / 2),
    lambda u, xp: special(xp).log_ndtr(u),
    lambda u, xp: xp.cumprod(u),
    lambda u, xp: xp.cbrt(u),
    lambda u, xp: u ** np.array([0.3, -1, 2]),
    *(lambda u, xp, p=p: u**p for p in (2, 3, -1, -2, 0.5, 1.5, 2.0, 4.0, -0.5, 0.25)),
]
REDUCTIONS = [
    lambda u, xp: u.sum(),
    lambda u, xp: u.max(),
    lambda u, xp: u.min(),
    lambda u, xp: u @ u,
    lambda u, xp: u.prod(),
    lambda u, xp: xp.prod(u ** np.array([0.2, 0.3, 0.4])),
    lambda u, xp: xp.exp(xp.log(u).mean()),
    lambda u, xp: u @ xp.log(u),
    lambda u, xp: special(xp).logsumexp(u),
    lambda u, xp: xp.mean(u**3.0) ** (1 / 3),
    *(lambda u, xp, p=p: xp.linalg.norm(u, p) for p in (1, 2, 3, np.inf, -np.inf, 0.5, -1)),
]
BINARY = [
    lambda u, v, xp: u + v,
    lambda u, v, xp: u - v,
    lambda u, v, xp: u * v,
    lambda u, v, xp: u / v,
    lambda u, v, xp: u**2 / v,
    lambda u, v, xp: xp.sqrt(u * v),
    lambda u, v, xp: u * xp.log(u / v),
    lambda u, v, xp: special(xp).xlogy(u, v),
    lambda u, v, xp: special(xp).rel_entr(u, v),
    lambda u, v, xp: special(xp).kl_div(u, v),
    lambda u, v, xp: u / (v + 9),
    lambda u, v, xp: xp.maximum(u, v),
    lambda u, v, xp: xp.minimum(u, v),
    lambda u, v, xp: xp.hypot(u, v),
    lambda u, v, xp: xp.logaddexp(u, v),
    lambda u, v, xp: xp.concatenate([u[:1], v[1:]]),
    lambda u, v, xp: xp.where(np.arange(SIZE) == 1, u, v),
]


# The steps of products and posynomials, and a few that spoil them
POSITIVE = (
    [lambda u, xp: -u, lambda u, xp: xp.exp(u / 4), lambda u, xp: 2 - u, lambda u, xp: xp.log1p(u)]
    + [lambda u, xp, p=p: u**p for p in (2, -1, 0.5, 1.5, -0.3)],
    [lambda u, xp: u.sum(), lambda u, xp: u.prod(), lambda u, xp: u.max(), lambda u, xp: u.min()],
    [*BINARY[:4], *BINARY[2:4], lambda u, v, xp: u[::-1] * v, lambda u, v, xp: xp.minimum(u, v)],
)


def expression(rng, depth, steps=(ENTRYWISE, REDUCTIONS, BINARY)):
    """A vector of SIZE entries."""

    def choice(options):
        return options[rng.integers(len(options))]

    def weights(*shape):
        drawn = rng.normal(size=shape)
        return choice([drawn, np.abs(drawn), np.abs(drawn), -np.abs(drawn), np.maximum(drawn, 0)])

    matrix, vector = weights(SIZE, SIZE), weights(SIZE)
    if depth == 0:
        return choice([lambda x, xp: x, lambda x, xp: matrix @ x + vector, lambda x, xp: x + 3])
    u, v = expression(rng, depth - 1, steps), expression(rng, rng.integers(depth), steps)
    entrywise, reduction, binary = map(choice, steps)
    form = choice([matrix, matrix @ matrix.T])
    return choice(
        [
            *[lambda x, xp: entrywise(u(x, xp), xp)] * 4,
            *[lambda x, xp: reduction(u(x, xp), xp) + vector] * 2,
            *[lambda x, xp: binary(u(x, xp), v(x, xp), xp)] * (8 if steps is POSITIVE else 2),
            lambda x, xp: vector * u(x, xp),
            lambda x, xp: u(x, xp) - vector,
            lambda x, xp: matrix @ u(x, xp),
            lambda x, xp: u(x, xp) @ form @ u(x, xp) - vector,
        ]
    )


def rows(seed):
    """An expression less a level that it takes somewhere, and the bounds on x, if any."""
    rng = np.random.default_rng(seed)
    u = expression(rng, rng.integers(1, 5), *[POSITIVE] * (seed % 2))
    sign = rng.choice([1, -1])
    bounds = [None, (-2.0, 2.0), (0.0, 2.0)][seed % 3]
    with np.errstate(all="ignore"):
        level = np.nan_to_num(u(rng.uniform(0, 2, SIZE), np), posinf=0, neginf=0).round(2)
    return lambda x, xp=jax.numpy: sign * (u(x, xp) - level), bounds


def segments(bounds, count=40):
    """Ends and middles, along the first axis."""
    ends = np.random.default_rng(0).uniform(*(bounds or (-4, 4)), (2, count, SIZE))
    return np.concatenate([ends, ends.mean(0, keepdims=True)])


def values(function, points):
    with np.errstate(all="ignore"):
        return np.apply_along_axis(function, -1, points, np)


def is_convex(values):
    """By row, along `segments`. NaN counts as infinite."""
    first, second, middle = np.where(np.isnan(values), np.inf, values)
    with np.errstate(all="ignore"):
        rounding = 1e-9 * (1 + np.abs(first) + np.abs(second))
        return ~np.any(middle > (first + second) / 2 + rounding, axis=0)
