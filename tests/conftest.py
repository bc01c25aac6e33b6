"""Options for the checks that need files or programs from outside the project."""

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--shared", type=Path, help="folder with public models/, inputs/ and oracle.py")
    parser.addoption("--pomdp-solve", type=Path, help="a pomdp-solve binary to compare with")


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


@pytest.fixture(params=["numpy", "compiled"])
def devices(request):
    """Naming the devices sends even the smallest work through the jitted kernels."""
    if request.param == "numpy":
        return None
    import jax

    return jax.devices()[:1]
