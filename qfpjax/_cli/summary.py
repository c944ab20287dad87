"""Totals of a run, gathered chunk by chunk so that no result has to be kept."""

import collections
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from qfpjax._solution import Solution, Status


class Summary:
    def __init__(self, chunks: Iterable[Solution]) -> None:
        self.statuses: collections.Counter[Status] = collections.Counter()
        self.total_steps = self.most_steps = 0
        self.worst = self.highest = -math.inf  # of the solved members
        self.lowest = math.inf
        for chunk in chunks:
            self._add(chunk)

    def _add(self, chunk: Solution) -> None:
        self.statuses.update(
            {Status(code): n for code, n in enumerate(np.bincount(chunk.status).tolist()) if n}
        )
        self.total_steps += int(chunk.steps.sum(dtype=np.int64))
        self.most_steps = max(self.most_steps, int(chunk.steps.max()))
        self.worst = float(chunk.violation[chunk.success].max(initial=self.worst))
        if chunk.value is not None:
            self.lowest = float(chunk.value[chunk.success].min(initial=self.lowest))
            self.highest = float(chunk.value[chunk.success].max(initial=self.highest))

    def as_dict(self, seconds: float, resumed: int) -> dict[str, Any]:
        members = self.statuses.total()
        return {
            "format": 1,
            "members": members,
            "solved": self.statuses[Status.SUCCESS],
            "resumed": resumed,
            "statuses": {status.name: count for status, count in sorted(self.statuses.items())},
            "mean_steps": self.total_steps / members,
            "most_steps": self.most_steps,
            "worst_violation": self.worst if math.isfinite(self.worst) else None,
            "values": [self.lowest, self.highest] if self.lowest <= self.highest else None,
            "seconds": seconds,
            "solves_per_second": (members - resumed) / seconds,
        }


def as_text(summary: dict[str, Any], warmed_up: bool) -> str:
    members, solved = summary["members"], summary["solved"]
    share = math.floor(1000 * solved / members) / 10  # never rounded up to 100
    lines = [
        f"solved           {solved:,} of {members:,} ({share:g}%)",
        f"steps            mean {summary['mean_steps']:.1f}, most {summary['most_steps']:,}",
    ]
    if summary["worst_violation"] is not None:
        lines.append(
            f"worst violation  {summary['worst_violation']:.3g}"
            + " (of the solved)" * (solved < members)
        )
    if summary["values"]:
        lines.append("value            {:.9g} to {:.9g}".format(*summary["values"]))
    if summary["resumed"]:
        lines.append(f"read from disk   {summary['resumed']:,}")
    if summary["resumed"] < members:
        note = "after compiling" if warmed_up else "compiling included"
        rate = summary["solves_per_second"]
        lines.append(
            f"speed            {rate:,.{0 if rate >= 100 else 2}f} solves per second ({note})"
        )
    for name, count in summary["statuses"].items():
        if name != Status.SUCCESS.name:
            lines.append(f"{name:<17}{count:,}: {Status[name].message}")
    return "\n".join(lines)
