"""The problem that `qfpjax` solves when it is given none: powers for 40 interfering radio links."""

import numpy as np

import qfpjax as qfp

shape = 40
bounds = (0.0, 1.0)

_random = np.random.default_rng(0)
_gains = np.diag(_random.uniform(1, 2, shape))
_leaks = _random.exponential(0.02, (shape, shape)) * (1 - np.eye(shape))
_noise = 0.05

# Interference over signal may be at most 5% more than under one hidden choice of powers.
_hidden = _random.uniform(0.2, 0.9, shape)
_limits = 1.05 * (_leaks @ _hidden + _noise) / (_gains @ _hidden)
constraints = qfp.LinearFractional(_leaks, _noise, _gains, 0.0, upper=_limits)
