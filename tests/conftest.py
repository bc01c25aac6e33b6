"""The tests' kernel cache, and options for the checks that need files or programs from outside the project."""

import itertools
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from jaxprune.runtime import limits
from jaxprune.runtime.placement import Placement

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--shared", type=Path, help="folder with public models/, inputs/ and oracle.py")
    parser.addoption("--pomdp-solve", type=Path, help="a pomdp-solve binary to compare with")


def pytest_configure(config):
    """Workers and subprocesses inherit the variables, so each kernel compiles once, and not into the user's cache."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "JAXPRUNE_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxprune-kernels-")
        os.environ["JAXPRUNE_CACHE_DIR"] = folder.name
        config.add_cleanup(folder.cleanup)


def _path_option(request, name):
    path = request.config.getoption(name)
    if path is None:
        pytest.skip(f"needs {name}")
    return path.resolve()


@pytest.fixture(scope="session")
def shared(request):
    return _path_option(request, "--shared")


@pytest.fixture(scope="session")
def pomdp_solve(request):
    return _path_option(request, "--pomdp-solve")


@pytest.fixture
def ticking(monkeypatch):
    """A clock that gains a fiftieth of a second at each look, and work that stays on NumPy."""
    ticks = itertools.count()
    monkeypatch.setattr(limits, "time", SimpleNamespace(monotonic=lambda: next(ticks) / 50))
    monkeypatch.setattr(Placement, "announce", lambda *_: None)


@pytest.fixture(params=["numpy", "compiled"])
def devices(request):
    """Naming the devices sends even the smallest work through the jitted kernels.

    Each shape of the engine takes seconds to compile, so keep to sets of up to 1,024 rows in up to 15 states.
    """
    if request.param == "numpy":
        return None
    import jax

    return jax.devices()[:1]


@pytest.fixture
def as_a_gpu(monkeypatch):
    """Devices whose work has a GPU's shapes and loops, wherever it runs."""
    import jax

    from jaxprune.runtime.compiled import CompiledBackend

    def start(self, *arguments, honest=CompiledBackend.__init__):
        honest(self, *arguments)
        self.platform = "gpu"

    monkeypatch.setattr(CompiledBackend, "__init__", start)
    return jax.devices()[:1]
