"""The scripts in examples/, each against an answer found another way."""

import re
import runpy
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from support import sample_beliefs

EXAMPLES = Path(__file__).parent.parent / "examples"


def load(name):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def test_coverage_set_holds_the_optimum_of_every_weighting():
    example = load("coverage_set")
    transitions, rewards = example.reservoir()
    assert np.allclose(transitions.sum(2), 1)
    weights = sample_beliefs(3)
    optimum = np.zeros((rewards.shape[1], len(weights)))
    for _ in range(5):
        optimum = (rewards @ weights.T + 0.95 * transitions @ optimum).max(0)
    sets = example.coverage_sets(transitions, rewards, 0.95, 5)
    assert np.allclose([(vectors @ weights.T).max(0) for vectors in sets], optimum, rtol=0, atol=1e-9)
    assert min(map(len, sets)) > 3


@pytest.mark.parametrize("dimensions", [2, 3, 5])
def test_extreme_points_are_qhulls(dimensions):
    points = np.random.default_rng(dimensions).normal(size=(150, dimensions)) + 3
    rows, directions = load("extreme_points").extreme_points(points)
    assert rows.tolist() == sorted(ConvexHull(points).vertices)
    assert (directions @ points.T).argmax(1).tolist() == rows.tolist()


def best_joint_value(transitions, observations, rewards, horizon):
    """[S] the best value over all pairs of maps from observation histories to actions."""
    histories = [history for length in range(horizon) for history in product(range(2), repeat=length)]
    policies = np.array(list(product(range(2), repeat=len(histories))))

    def value(mine, yours):
        actions = np.ix_(policies[:, histories.index(mine)], policies[:, histories.index(yours)])
        total = rewards[actions]
        for y, z in product(range(2), repeat=2) if len(mine) + 1 < horizon else []:
            after = observations[..., y, z][actions] * value((*mine, y), (*yours, z))
            total = total + (transitions[actions] @ after[..., None])[..., 0]
        return total

    return value((), ()).reshape(-1, rewards.shape[-1])


def test_elimination_keeps_the_best_joint_policy_at_every_belief():
    example = load("dec_pomdp")
    problem, values = example.shared_channel(), np.zeros((1, 1, 4))
    assert np.allclose(problem[0].sum(-1), 1) and np.allclose(problem[1].sum((-2, -1)), 1)
    for _ in range(3):
        values = example.eliminate(example.extend(values, *problem))
    beliefs = sample_beliefs(4).T
    everything = best_joint_value(*problem, horizon=3)
    assert np.allclose((values.reshape(-1, 4) @ beliefs).max(0), (everything @ beliefs).max(0), rtol=0, atol=1e-9)
    assert values[..., 0].size < len(everything) / 4


def test_jax_rollouts_earn_what_the_solution_promises(capsys):
    load("jax_rollouts").main()
    printed = capsys.readouterr().out
    mean, error, promised = map(float, re.findall(r"-?\d+\.\d+", printed))
    assert printed.startswith("10,000 episodes") and abs(mean - promised) < 4 * error < 0.05 * abs(promised)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("coverage_set", "policies cover every weighting"),
        ("extreme_points", "100 of 500 points in 50 dimensions are extreme.\nThey are the planted ones: True"),
        ("dec_pomdp", "horizon 2: (8, 8) trees"),
    ],
)
def test_script_runs(name, expected, capsys):
    load(name).main()
    assert expected in capsys.readouterr().out


def test_the_screening_study_is_the_code_that_its_page_runs():
    page = (EXAMPLES.parent / "docs" / "study.md").read_text(encoding="utf-8")
    blocks = "".join(re.findall(r"^```python\n(.*?)^```$", page, re.M | re.S)[:4])
    assert (EXAMPLES / "screening_study.py").read_text(encoding="utf-8").split('"""', 2)[2].split() == blocks.split()
