"""Imports point one way, as docs/code-map.md says, and the reference names everything public."""

import re
from pathlib import Path

import qfpjax

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_core",
    "_model",
    "_solution",
    "_constraints",
    "_problem",
    "_methods",
    "_loop",
    "_optimality",
    "_fallback",
    "_attempts",
    "_derivatives",
    "_planning",
    "_level_derivative",
    "_types",
    "_report",
    "_prepare",
    "_bulk",
    "_api",
    "_batch_api",
    "_check",
    "_subgradients",
    "plot",
    "__init__",
    "_cli",
    "__main__",
]


def test_imports_point_one_way():
    for path in (ROOT / "qfpjax").rglob("*.py"):
        layer = path.relative_to(ROOT / "qfpjax").parts[0].removesuffix(".py")
        for imported in re.findall(r"from qfpjax\.(\w+)", path.read_text(encoding="utf-8")):
            assert LAYERS.index(imported) <= LAYERS.index(layer), f"{path} imports {imported}"


def test_the_reference_is_complete():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in qfpjax.__all__ if f"`{name}" not in reference] == []
