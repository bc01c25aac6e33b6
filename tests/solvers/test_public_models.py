"""Solves of the public models, against the oracle that comes with them."""

import gzip
import importlib.util
import warnings

import numpy as np
import pytest

import jaxprune

REFUSED = ("ejs7", "floatreset")
OPTIMA = {
    "tiger.95": (19.3714, 1e-4),
    "cheese.95": (3.4862, 1e-4),
    "4x4.95": (3.7324, 1e-4),
    "paint.95": (3.2936, 1e-4),
    "parr95.95": (7.2010, 1e-4),
    "web-mall": (6.9042, 1e-4),
    "mini-hall2": (2.7143, 1e-4),
    "stand-tiger.95": (50.3772, 1e-4),
    "loadunload": (4.5633, 1e-4),
    "marking": (2.75, 0.01),
    "shuttle.95": (32.89, 0.01),
    "network": (293.18, 0.01),
}


def pytest_generate_tests(metafunc):
    if "path" in metafunc.fixturenames:
        folder = metafunc.config.getoption("--shared")
        files = sorted((folder.resolve() / "models").iterdir()) if folder else []
        paths = [
            path for path in files if ".pomdp" in map(str.lower, path.suffixes) and not path.name.startswith(REFUSED)
        ]
        metafunc.parametrize("path", paths, ids=lambda path: path.name)


@pytest.fixture(scope="module")
def oracle(shared):
    spec = importlib.util.spec_from_file_location("oracle", shared / "oracle.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def read(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxprune.JaxpruneWarning)
        return jaxprune.read_model(path)


def test_exact_backups_agree_with_the_oracle(path, oracle, tmp_path, ticking):
    plain = tmp_path / "model.POMDP"
    plain.write_bytes(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes())
    model, truth = read(path), oracle.read_model(str(plain))
    solution = jaxprune.solve(model, horizon=30, time_limit=3)
    stages = [np.zeros((1, model.num_states)), *(stage.vectors for stage in solution.stages)]
    beliefs = oracle.beliefs(model.num_states, 60, 0)[-80:]
    assert solution.iterations >= 1
    for steps, vectors in enumerate(stages[1:], 1):
        values, allowed = (beliefs @ vectors.T).max(1), 1e-9 * np.abs(vectors).max()
        assert np.abs(values - oracle.backup(truth, stages[steps - 1], beliefs)).max() <= allowed
        if (model.num_actions * model.num_observations) ** (steps - 1) * model.num_states < 1e5:
            assert np.abs(values - oracle.tree_value(truth, beliefs, steps)).max() <= allowed


@pytest.mark.parametrize("name", OPTIMA)
def test_converges_to_the_known_value(shared, name):
    value, tolerance = OPTIMA[name]
    (file,) = (path for path in (shared / "models").iterdir() if path.name.lower() == f"{name}.pomdp")
    solution = jaxprune.solve(read(file), tolerance=tolerance)
    assert solution.status == "converged"
    assert solution.value() == pytest.approx(value, abs=1.5 * tolerance)
    assert solution.policy_value == pytest.approx(solution.value(), abs=0.01)
