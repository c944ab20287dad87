"""Choosing members of a solution, and making a table of it."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qfpjax as qfp

NUMBERS = np.arange(4.0)
BATCH = qfp.Solution(
    x={"w": np.arange(16.0).reshape(4, 2, 2), "b": -NUMBERS},
    status=np.array([0, 1, 0, 4], np.int32),
    violation=NUMBERS / 2,
    steps=np.arange(4),
    radius=NUMBERS,
    conflict=np.array([[0, 0, 0], [1, 0, 1], [0, 0, 0], [0, 0, 0]], bool),
    history=qfp.History(None, np.zeros((4, 7))),
)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("members", "kept"),
    [(-1, 3), (slice(1, None, 2), [1, 3]), ([2, 0], [2, 0]), (BATCH.success, [0, 2]), ([], [])],
)
def test_take(xp, members, kept):
    taken = jax.tree.map(xp.asarray, BATCH).take(members)
    assert taken.steps.tolist() == kept == (-taken.x["b"]).tolist()
    assert taken.history.violation.shape == (*np.shape(kept), 7) and taken.value is None
    assert len(taken.to_frame()) == np.size(kept) and "Solution" in repr(taken)


def test_take_checks_its_index_and_may_be_traced():
    for members in (4, [True, False]):
        with pytest.raises(IndexError):
            jax.tree.map(jnp.asarray, BATCH).take(members)
    with pytest.raises(TypeError, match="single"):
        BATCH.take(0).take(0)
    assert jax.jit(lambda k: BATCH.take(k).violation)(3) == 1.5


def test_a_frame_has_a_row_a_member(monkeypatch):
    frame = BATCH.to_frame()
    assert list(frame.status) == ["SUCCESS", "INFEASIBLE", "SUCCESS", "STALLED"]
    assert list(frame.conflict) == ["", "0 2", "", ""] and frame.shape == (4, 11)
    assert list(frame["x['w'][1][0]"]) == [2, 6, 10, 14] and frame["x['b']"][3] == -3
    nested = jax.tree.map(lambda a: a.reshape(2, 2, *a.shape[1:]), BATCH)
    assert nested.to_frame().loc[(1, 0), "x['w'][0][1]"] == 9
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ModuleNotFoundError, match="needs pandas"):
        BATCH.to_frame()
