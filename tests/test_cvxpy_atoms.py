"""The table of atoms in docs/cvxpy.md: each spelling has CVXPY's value, and is read as it says."""

import re
from pathlib import Path

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import special

import qfpjax as qfp

PAGE = (Path(__file__).parents[1] / "docs" / "cvxpy.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"### (D\w+P)\n(.*?)(?=\n#|\Z)", PAGE, re.S))
ATOMS = [
    (grammar, *row)
    for grammar, text in SECTIONS.items()
    for row in re.findall(r"^\| `(.+)` \| `(.+)` \| (.+) \|$", text, re.M)
]
draws = np.random.default_rng(0)
DATA = {"a": draws.uniform(0.5, 1, 4), "A": draws.normal(size=(4, 4)), "P": np.eye(4) + 0.1}
POINT = {name: draws.uniform(0.1, 0.9, 4) for name in "xypq"}
POINT["X"] = 0.3 * np.eye(4) + draws.uniform(0.01, 0.05, (4, 4))
QUANTUM = 2  # atoms that are not read, and have no line
APPROXIMATE = "log_normcdf", "loggamma"  # in CVXPY


def evaluated(text, functions, variables):
    symmetric = (variables["X"] + variables["X"].T) / 2
    return eval(text, functions | DATA | variables | {"S": symmetric})


def in_jax(text, variables):
    return evaluated(
        text, vars(jnp.linalg) | vars(special) | vars(jnp) | {"optax": optax}, variables
    )


def is_read(grammar, text, sign):
    level = np.ravel(in_jax(text, POINT))[0]
    level = abs(level) if grammar == "DGP" else level

    def rows(variables):
        row = sign * (jnp.ravel(in_jax(text, variables)) - level)
        return jnp.append(row, variables["x"].prod() - 1) if grammar == "DGP" else row

    lower = {name: 0 if grammar == "DGP" or name in "pq" else -np.inf for name in POINT}
    return "assumed" not in qfp.explain(rows, POINT, bounds=(lower, None))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("grammar", SECTIONS)
def test_each_spelling_is_the_atom_and_is_read_as_the_table_says(grammar):
    variables = {name: cp.Variable(a.shape, pos=True, value=a) for name, a in POINT.items()}
    for _, theirs, ours, reading in (row for row in ATOMS if row[0] == grammar):
        true = evaluated(theirs, vars(cp), variables).value
        error = 0.2 if theirs.startswith(APPROXIMATE) else 1e-9
        np.testing.assert_allclose(
            np.ravel(in_jax(ours, POINT)), np.ravel(true), error, 1e-12, err_msg=ours
        )
        found = is_read(grammar, ours, 1), is_read(grammar, ours, -1)
        if reading == "not read":
            assert found == (False, False), ours
        else:
            assert (found[0] or "concave" in reading) and (found[1] or "convex" in reading), ours


def test_nine_in_ten_are_read():
    assert len(SECTIONS) == 3 and len(ATOMS) > 110
    assert sum(reading != "not read" for *_, reading in ATOMS) >= 0.9 * (len(ATOMS) + QUANTUM)
