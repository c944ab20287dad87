"""Imports point one way, as docs/code-map.md says; and the manual names what the code has."""

import ast
import re
from pathlib import Path

import pytest

import qfpjax
from qfpjax import _planning
from qfpjax._loop.stage import Stage

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "qfpjax"
LAYERS = [
    *("_version", "_core", "_model", "_reading", "_solution", "_problem.constraints", "_problem"),
    *("_problem.standard", "_loop", "_optimality", "_kkt", "_interior", "_cuts"),
    *("_projections", "_polyhedra", "_cuts.bisection", "_derivatives"),
    *("_planning", "_types", "_report", "_prepare"),
    *("_bulk.batch", "_bulk.starts", "_bulk.interrupts", "_bulk.identity", "_bulk.hosts"),
    *("_bulk.storage", "_bulk.running", "_bulk.job"),
    *("_api", "_batch_api", "_optax", "_check", "_explain", "_subgradients", "plot"),
    *("__init__", "_cli", "__main__"),
]


def rank(module):
    """A name that is no layer's belongs to the package itself."""
    inside = [k for k, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}.")]
    return max(inside, key=lambda k: len(LAYERS[k])) if inside else LAYERS.index("__init__")


def upward_imports(module, source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            parent = f"qfpjax.{module}".split(".")[: -node.level] if node.level else []
            names += [".".join(filter(None, [*parent, node.module, a.name])) for a in node.names]
    ours = [name for name in names if name.partition(".")[0] == "qfpjax"]
    return [name for name in ours if rank(name.partition(".")[2]) > rank(module)]


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        assert path.name == "__init__.py" or LAYERS[rank(module)] != "__init__", "in no layer"
        assert upward_imports(module, path.read_text(encoding="utf-8")) == [], module


@pytest.mark.parametrize(
    "source",
    [
        "import qfpjax",
        "import qfpjax._api as api",
        "from qfpjax import solve",
        "from qfpjax._bulk import job",
        "from ..storage import store",
        "def later():\n    from qfpjax._bulk.running.engine import Engine",
    ],
)
def test_every_spelling_of_an_upward_import_is_caught(source):
    assert upward_imports("_bulk.identity.fingerprint", source)


def test_the_reference_is_complete():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in qfpjax.__all__ if f"`{name}" not in reference] == []


def test_the_code_map_names_every_stage_and_only_files_that_exist():
    text = (ROOT / "docs" / "code-map.md").read_text(encoding="utf-8")
    planned = [a for a in vars(_planning).values() if isinstance(a, type) and issubclass(a, Stage)]
    assert planned and [a for a in planned if f"`{a.__name__}`" not in text] == []
    files = [a.as_posix() for folder in (PACKAGE, ROOT / "tests") for a in folder.rglob("*.py")]
    for name in re.findall(r"`([\w/]+\.py)`", text):
        assert any(file.endswith(f"/{name}") for file in files), name
