import gc
import os
from pathlib import Path

import pytest

os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share a GPU
os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(100_000, 50, 100)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _bounded_programs():
    """Each compiled kernel is a memory map, and Linux allows a process 65,530 of those."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def data():
    """The folder of public data sets, which the project does not ship."""
    folder = Path(os.environ.get("QFPJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the public data sets; set QFPJAX_DATA to their folder")
    return folder


_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _compiled.append(event) if "backend_compile" in event else None
)


@pytest.fixture
def compilations():
    """A list that grows by one entry whenever XLA compiles something."""
    from qfpjax._core import compiling

    for options in (compiling.QUICK, compiling.QUICKEST):
        compiling.known_options(options)  # empty programs, once in a process
    _compiled.clear()
    return _compiled
