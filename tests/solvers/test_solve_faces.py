"""Exact value iteration on the faces that the start belief can reach."""

import jax
import numpy as np
import pytest
from forbidding import beliefs_on_faces, expected, forbidding_model, sparse_rows, tree_values
from support import random_model

import jaxprune
from jaxprune.bellman import dynamics
from jaxprune.bellman.exact import backup
from jaxprune.models import rock_sample
from jaxprune.runtime.store import Rows
from jaxprune.solvers.exact.faces import FaceIteration

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def rooms(seed, cost=False, discount=0.9):
    """Three rooms with three hidden states each. Actions move between rooms, each in its own way."""
    rng = np.random.default_rng(seed)
    moves = [np.kron(np.eye(3)[rng.integers(3, size=3)], sparse_rows(rng, (3, 3), 0.7)) for _ in range(3)]
    start = np.append(rng.dirichlet(np.ones(3)), np.zeros(6))
    return jaxprune.POMDP(moves, sparse_rows(rng, (3, 9, 2), 0.8), rng.uniform(-5, 5, (3, 9)), discount, start, cost)


def beliefs_of(stage):
    rng, beliefs = np.random.default_rng(0), np.zeros((len(stage.faces), 4, stage.num_states))
    for own, states in zip(beliefs, stage.faces, strict=True):
        own[:, states] = rng.dirichlet(np.ones(len(states)), 4)
    return beliefs.reshape(-1, stage.num_states)


def assert_sound(solution, models, terminal=None, exact=True):
    """On the faces, at the start and at every other belief."""
    sign, width = models[0].sign, solution.upper_bound - solution.lower_bound
    beliefs = beliefs_of(solution.policy)
    lost = tree_values(models, beliefs, terminal) - sign * solution.value(beliefs)
    assert -1e-9 <= lost.min() <= lost.max() <= width + 1e-12
    assert width < 1e-8 or not exact
    assert (
        solution.lower_bound <= sign * tree_values(models, models[0].start[None], terminal)[0] <= solution.upper_bound
    )
    beliefs = beliefs_on_faces(models[0].num_states, 12)
    lost = tree_values(models, beliefs, terminal) - (beliefs @ solution.vectors.T).max(1)
    assert -1e-9 <= lost.min() <= lost.max() <= solution.error_bound + 1e-12


@pytest.mark.parametrize("algorithm", ["incremental", "witness"])
@pytest.mark.parametrize("epsilon", [0.0, 0.2])
@pytest.mark.parametrize("seed", range(4))
def test_faces_agree_with_the_belief_tree(seed, epsilon, algorithm):
    model = rooms(seed, cost=seed == 1, discount=[0.9, 0.9, 1.0, 0.0][seed])
    solution = jaxprune.solve(model, horizon=4, scope="start", epsilon=epsilon, algorithm=algorithm)
    assert (solution.status, len(solution.stages)) == ("horizon", 4)
    assert_sound(solution, [model] * 4, exact=not epsilon)


def test_faces_on_a_named_device(devices):
    model = rooms(0)
    assert_sound(jaxprune.solve(model, horizon=2, scope="start", devices=devices), [model] * 2)


def test_sums_on_faces_stay_on_the_device(monkeypatch):
    factors = []

    def as_pruned(tasks, *arguments, honest=backup.as_pruned):
        factors.extend(task.first for task in tasks if task.first.shape[1] > 2 and len(task.second) > 1)
        return honest(tasks, *arguments)

    monkeypatch.setattr(backup, "as_pruned", as_pruned)
    jaxprune.solve(rooms(1), horizon=3, scope="start", epsilon=1e-9, devices=jax.devices("cpu")[:1])
    assert factors and all(isinstance(rows, Rows) for rows in factors)


def test_a_model_with_one_face_gets_the_plain_answer():
    on_faces, plain = (jaxprune.solve(random_model(0), horizon=4, scope=scope) for scope in ("start", "all"))
    assert on_faces.vectors.tolist() == plain.vectors.tolist()
    assert on_faces.error_bound < 1e-9


def test_each_vector_is_the_value_of_its_links_on_its_face_and_below_it_elsewhere():
    model, terminal = rooms(4), np.random.default_rng(0).normal(size=(3, 9))
    solution = jaxprune.solve(model, horizon=3, scope="start", terminal_values=terminal)
    assert_sound(solution, [model] * 3, terminal)
    worth = terminal
    for stage in solution.stages:
        after = np.einsum("kzs,ksz->ks", worth[stage.successors], model.observations[stage.actions])
        moves = np.array([model.transitions[action].toarray() for action in stage.actions])
        worth = model.signed_rewards[stage.actions] + model.discount * np.einsum("kst,kt->ks", moves, after)
        assert (stage.vectors <= worth + 1e-12).all()
        for states, block, first in zip(stage.faces, stage.blocks, stage.offsets, strict=False):
            np.testing.assert_allclose(block, worth[first : first + len(block), states], atol=1e-12)


def test_faces_are_closed_under_every_model_of_a_list():
    models = [rooms(0), rooms(5), rooms(5), rooms(6)]
    assert_sound(jaxprune.solve(models, scope="start"), models)


@pytest.mark.parametrize("penalty", [1e12, np.inf])
@pytest.mark.parametrize("seed", range(4))
def test_faces_with_forbidden_actions(seed, penalty):
    model = forbidding_model(seed, penalty, states=6, safe_action=seed < 2)
    solution = jaxprune.solve(model, horizon=4, scope="start")
    beliefs = beliefs_of(solution.policy)
    np.testing.assert_allclose(solution.value(beliefs), tree_values([model] * 4, beliefs), rtol=1e-9, atol=1e-8)
    beliefs = beliefs_on_faces(6, 12)
    optimum = tree_values([model] * 4, beliefs)
    assert (expected(beliefs, solution.vectors).max(1) <= np.maximum(optimum * (1 - 1e-9), optimum + 1e-8)).all()


@pytest.mark.parametrize("setting", ["_DENSE_CELLS", "_KEPT_CELLS"])
def test_sparse_operators_and_small_batches_change_nothing(monkeypatch, setting):
    model = rock_sample(2, 2)
    usual = jaxprune.solve(model, horizon=5, scope="start")
    monkeypatch.setattr(dynamics, setting, 0)
    monkeypatch.setattr(backup, "_BATCH_CELLS", 40)
    beliefs = beliefs_of(usual.policy)
    np.testing.assert_allclose(jaxprune.solve(model, horizon=5, scope="start").value(beliefs), usual.value(beliefs))
    assert usual.value() == pytest.approx(jaxprune.solve(model, horizon=5).value())


def test_a_stopped_solve_resumes_to_the_same_answer(tmp_path):
    def stop(progress):
        if progress.iteration == 2 and progress.fraction == 1:
            raise KeyboardInterrupt

    model, options = rooms(2), {"horizon": 4, "scope": "start", "checkpoint": tmp_path / "run"}
    stopped = jaxprune.solve(model, progress=stop, **options)
    assert (stopped.status, stopped.iterations) == ("interrupted", 2)
    assert_sound(stopped, [model] * 2)
    resumed = jaxprune.solve(model, **options)
    assert resumed.resumed_from == 2
    assert_sound(resumed, [model] * 4)


@pytest.mark.parametrize("batch_cells", [1, 1 << 22])
def test_no_pruning_step_is_repeated_after_a_stop(tmp_path, monkeypatch, batch_cells):
    pruned, stop_at = [], None

    def as_pruned(tasks, *arguments, honest=backup.as_pruned):
        if len(pruned) == stop_at:
            pruned.append(0)
            raise KeyboardInterrupt
        pruned.append(len(tasks))
        return honest(tasks, *arguments)

    monkeypatch.setattr(backup, "as_pruned", as_pruned)
    monkeypatch.setattr(backup, "_BATCH_CELLS", batch_cells)
    options = {"horizon": 3, "scope": "start", "epsilon": 1e-9}
    unbroken = jaxprune.solve(model := rooms(1), **options)
    steps, stop_at = sum(pruned), len(pruned) - 1
    pruned.clear()
    assert jaxprune.solve(model, checkpoint=tmp_path / "run", **options).iterations == 2
    resumed = jaxprune.solve(model, checkpoint=tmp_path / "run", **options)
    assert sum(pruned) == steps and resumed.value() == pytest.approx(unbroken.value())
    assert_sound(resumed, [model] * 3, exact=False)


def test_a_checkpoint_on_other_faces_is_refused(tmp_path):
    still = jaxprune.POMDP([np.eye(3)], [np.ones((3, 1))], [[1, 2, 3]], 0.9, [1, 0, 0])
    moving = jaxprune.POMDP([np.roll(np.eye(3), 1, 1)], [np.ones((3, 1))], [[1, 2, 3]], 0.9, [1, 0, 0])
    jaxprune.solve([still, still], scope="start", checkpoint=tmp_path / "run")
    with pytest.raises(jaxprune.InputError, match="reach other states"):
        jaxprune.solve([moving, still, still], scope="start", checkpoint=tmp_path / "run")


def test_public_models_agree_with_their_belief_trees(shared):
    checked = 0
    for path in sorted((shared / "models").glob("*.POMDP")):
        if path.stem in ("ejs7", "floatreset.v0", "tiger-grid") or path.stat().st_size > 100_000:
            continue
        model = jaxprune.read_model(path)
        horizon = 3 if model.num_actions * model.num_observations <= 20 and model.num_states <= 30 else 2
        solution = jaxprune.solve(model, horizon=horizon, scope="start")
        exact = tree_values([model] * horizon, model.start[None])[0]
        assert model.sign * solution.value() == pytest.approx(exact, rel=1e-9, abs=1e-9), path.name
        checked += 1
    assert checked > 30


def test_a_first_backup_on_the_faces_of_a_list_is_not_resumed_on_others(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    turns = (np.roll(np.eye(3), step, 1) for step in (1, 2))
    left, right = (jaxprune.POMDP([moves], np.ones((3, 1)), [[1, 2, 4]], 0.9, [1, 0, 0]) for moves in turns)
    with monkeypatch.context() as patch:
        patch.setattr(FaceIteration, "_stage", stop)
        assert jaxprune.solve([left, right], scope="start", checkpoint=tmp_path / "run").iterations == 0
    assert jaxprune.solve(right, horizon=2, scope="start", checkpoint=tmp_path / "run").value() == pytest.approx(4.6)
