"""Run a group in vectorised slices of fixed width, and stop paying for members that are done."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qfpjax._bulk import kernels
from qfpjax._bulk.groups import Group, Piece, joined, rows_of
from qfpjax._loop.driver import Recorded
from qfpjax._loop.stage import RUNNING

_NARROWING = 8  # between one width and the next
_PATIENCE = 64  # steps


class Paused(NamedTuple):
    places: np.ndarray
    state: Recorded


class Slices:
    def __init__(self, group: Group, short: bool) -> None:
        self.group = group
        self.begin = kernels.beginning(group.kind, group.form, group.mesh)
        self.advance = kernels.advancing(group.kind, group.form, group.mesh, short)

    def pieces(self, remainder: bool) -> Iterator[Piece]:
        """A `remainder` of an earlier stage varies in size, so it gets one of few widths."""
        fresh, patience = np.arange(self.group.size), 0
        width = (self._coarse_width if remainder else self._close_width)(len(fresh))
        waiting: list[Paused] = []
        while len(fresh) or waiting:
            slots, paused = width * self.group.devices, sum(len(item.places) for item in waiting)
            if len(fresh) and paused < slots:
                places, fresh, state = fresh[:slots], fresh[slots:], None
            else:
                queue, order = joined(waiting), np.arange(paused)
                places, state = rows_of(queue, order[:slots]) if paused > slots else queue
                waiting = [rows_of(queue, order[slots:])] if paused > slots else []
            if state is not None and not len(fresh) and not waiting:
                # A narrower width costs a compilation, so the last few must first prove slow.
                steps = int(state.run.steps.max())
                if 0 < patience <= steps:
                    narrower = self._coarse_width(len(places))
                    width = narrower if 4 * narrower <= width else width
                if patience <= steps:
                    patience = 2 * steps + _PATIENCE
            ended, running = self._advance(places, state, width, patience)
            waiting += running
            yield ended

    def _close_width(self, count: int) -> int:
        needed = -(-count // self.group.devices)
        return min(self.group.widest, 1 << (needed - 1).bit_length())

    def _coarse_width(self, count: int) -> int:
        needed = -(-count // self.group.devices)
        if needed == 1 and self.group.widest <= _NARROWING:
            return 1
        width = _NARROWING
        while width < needed:
            width *= _NARROWING
        return min(self.group.widest, width)

    def _advance(
        self, places: np.ndarray, state: Recorded | None, width: int, patience: int
    ) -> tuple[Piece, list[Paused]]:
        group, count, slots = self.group, len(places), width * self.group.devices
        filled = np.arange(slots) % count  # spare slots repeat members, and count as finished
        own, earlier = rows_of((group.own, group.earlier), places[filled])
        state = (
            self.begin(group.shared, (own, earlier)) if state is None else rows_of(state, filled)
        )
        common = group.shared, np.int32(width // 4), np.int32(patience)
        state, result = self.advance(common, (own, state, earlier, np.arange(slots) < count))
        running = np.asarray(state.run.status)[:count] == RUNNING
        ended, going = np.flatnonzero(~running), np.flatnonzero(running)
        paused = [Paused(places[going], rows_of(state, going))] if going.size else []
        return (places[ended], rows_of(result, ended)), paused
