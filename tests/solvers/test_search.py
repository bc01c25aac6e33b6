"""The search's bounds against belief trees and known answers, and its policy against its own backups."""

from itertools import chain
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from forbidding import forbidding_model
from hypothesis import given, settings
from hypothesis import strategies as st
from search_support import assert_earned, begin, branches, corridor, finish, random_model, tree_bounds

import jaxprune
from jaxprune.errors import InputError, Stopped
from jaxprune.model import faces as face_finding
from jaxprune.model.faces import face_successors, merged_faces, reachable_faces
from jaxprune.runtime.limits import Limits
from jaxprune.solvers.search.certificate import recheck_all

CASES = Path(__file__).parents[1] / "data" / "cases"
TIGER = 19.371368  # its optimum


def rechecked(search, **changes):
    return recheck_all(search.objective, search.certificate() | changes, search.stages())[:2]


def assert_proven(search, least, most):
    assert search.lower <= most and least <= search.upper and search.lower <= search.upper
    assert_earned(search.model, search.policy(), search.lower)
    lower, upper = rechecked(search)
    assert lower <= most and least <= upper
    slack = 1e-9 * (1 + np.abs(np.nan_to_num([lower, upper], neginf=0.0)))
    assert search.lower - slack[0] <= lower and upper <= search.upper + slack[1]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([None, None, -1e9, -np.inf]), st.booleans())
def test_bounds_enclose_the_optimum_after_every_round(seed, penalty, cost):
    model = random_model(seed, discount=0.3, penalty=penalty, cost=cost)
    least, most = tree_bounds(model, 5)
    slack = 1e-9 * (1 + abs(most)) if most > -np.inf else 0.0
    search = begin(model)
    for _ in range(7):
        assert search.lower <= most + slack and least - slack <= search.upper
        search.step(1e-6)
    assert_proven(search, least - slack, most + slack)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("clock.POMDP", 3.785086),
        ("penalty.POMDP", 52.711944),
        ("penalty-1e12.POMDP", 52.711944),
        ("penalty-infinite.POMDP", 52.711944),
        ("no-observations.MDP", 66.440678),
        ("seen-start.pomdpx", 20.0),
    ],
)
def test_known_optima_are_reached(name, optimum):
    search = finish(begin(jaxprune.read_model(CASES / name)), 1e-3)
    assert_proven(search, optimum - 2e-5, optimum + 2e-5)


@pytest.mark.parametrize(("platform", "seed"), [("cpu", 2), ("gpu", 11)])
def test_the_compiled_kernels_close_the_gap(monkeypatch, platform, seed):
    import jax

    model = random_model(seed, discount=0.3, penalty=-np.inf if seed == 2 else None)
    search = begin(model, jax.devices()[:1])
    monkeypatch.setattr(search.context.backend, "platform", platform)
    assert finish(search, 1e-3).context.tally.counts["launches"] > 0
    assert_proven(search, *tree_bounds(model, 5))


def test_a_distant_prize_is_found_at_a_high_discount():
    assert_proven(finish(begin(corridor(120, 0.999)), 1e-6), 0.999**119 - 1e-9, 0.999**119 + 1e-9)


def test_a_wide_start_that_never_returns_keeps_the_faces_small():
    model = random_model(3, discount=0.3, states=6)
    halves = np.repeat(np.eye(2), 3, axis=0)
    likelihoods = (halves[:, :, None] * np.array([[0.8, 0.2], [0.3, 0.7], [0.5, 0.5]] * 2)[:, None]).reshape(6, 4)
    moves = np.random.default_rng(0).dirichlet(np.ones(6), (3, 6))
    model = jaxprune.POMDP(moves, [likelihoods] * 3, model.rewards, 0.3, np.arange(1, 7) / 21)
    search = finish(begin(model), 1e-4)
    assert list(map(len, search.policy().faces)) == [3, 3, 6]
    assert_proven(search, *tree_bounds(model, 4))


def test_states_with_few_of_many_observations():
    rng = np.random.default_rng(1)
    likelihoods = np.zeros((2, 30, 30))
    likelihoods[:, np.arange(30), np.arange(30)], likelihoods[:, np.arange(30), np.arange(30) - 1] = 0.7, 0.3
    model = jaxprune.POMDP(rng.dirichlet(np.ones(30), (2, 30)), likelihoods, rng.normal(size=(2, 30)), 0.2)
    assert_proven(finish(begin(model), 1e-4), *tree_bounds(model, 2))


@pytest.mark.parametrize("error", [Stopped("time_limit"), KeyboardInterrupt(), MemoryError()])
def test_a_stop_at_any_poll_leaves_it_whole(error):
    search, polls = begin(jaxprune.models.tiger()), iter(range(10**9))

    def stop(_):
        if next(polls) in {0, 3, 40, 90, 200, 450, 700, 1000, 1100, 1200, 1300, 1500}:
            raise error

    search.context.on_advance = stop
    while search.gap > 1e-3:
        try:
            search.step(1e-3)
        except type(error):
            assert search.lower <= search.earned_by(search.stages()) <= TIGER + 1e-6
            assert_proven(search, TIGER - 1e-6, TIGER + 1e-6)


def test_a_stored_search_goes_on():
    first = begin(jaxprune.models.tiger())
    for _ in range(6):
        first.step(1e-3)
    second = begin(first.model, stored=first.arrays())
    assert (second.lower, second.upper, second.history) == (first.lower, first.upper, first.history)
    assert_proven(second, TIGER - 1e-6, TIGER + 1e-6)
    assert_proven(finish(second, 1e-3), TIGER - 1e-6, TIGER + 1e-6)


def test_the_rounding_of_a_penalty_does_not_void_a_proof():
    model = forbidding_model(196, 1e6, states=2, safe_action=True)
    assert jaxprune.verify(model, jaxprune.solve(model, scope="start")).confirmed


def test_a_discount_near_one_begins_from_the_fully_observed_optimum():
    search = begin(jaxprune.read_model(CASES / "islets.pomdpx"))
    search.step(0.01)
    assert search.lower <= 203.302235 <= search.upper < 203.3023


@pytest.mark.parametrize("error", [0.15, 1e-60])
def test_an_action_stays_forbidden_however_unlikely_its_state(error):
    """The door of the tiger is forbidden, and no listening rules the tiger out."""
    heard = [[1 - error, error], [error, 1 - error]]
    model = jaxprune.POMDP([np.eye(2)] * 3, heard, [[-1, -1], [-np.inf, 10], [10, -np.inf]], 0.999)
    assert_proven(finish(begin(model), 1e-3), -1000 - 1e-6, -1000 + 1e-6)


def test_a_seed_is_earned():
    model = jaxprune.models.tiger()
    search = begin(model)
    search.seed(finish(begin(model), 1e-3).policy())
    search.step(1e-3)
    search.step(1e-3)
    assert search.lower > TIGER - 0.5
    assert_proven(search, TIGER - 1e-6, TIGER + 1e-6)


def test_a_forged_proof_proves_nothing_false():
    search = finish(begin(jaxprune.models.tiger()), 1e-3)
    proof = search.certificate()
    for name, forged in [
        ("node_values", proof["node_values"] - 5),
        ("edge_weights", proof["edge_weights"] * 3),
        ("informed", proof["informed"] - 200),
    ]:
        assert rechecked(search, **{name: forged})[1] >= TIGER - 1e-6
    policy = search.policy()
    policy.blocks[0][:] += 5
    assert recheck_all(search.objective, proof, (policy,))[0] <= TIGER + 1e-6
    with pytest.raises(InputError, match="repeated"):
        rechecked(search, edge_owners=proof["edge_owners"] * 0)
    with pytest.raises(InputError, match="version 9"):
        rechecked(search, version=np.array(9))


def test_tables_stop_growing_at_the_memory_limit():
    class Cramped(Limits):
        def reserve(self, size):
            if size > 12 << 20:
                self.stop("memory_limit")

    search = begin(jaxprune.models.maze(4, 4), limits=Cramped())
    for _ in range(6):
        search.step(0.0)
    tables = search._rounds.upper.edges, search._rounds.lower.table
    sizes = [table.capacity for table in tables]
    with pytest.raises(Stopped, match="memory limit"):
        tables[0].make_room(sizes[0])
    search.step(0.0)
    assert [table.capacity for table in tables] == sizes
    assert_proven(search, search.lower, search.upper)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3, 256]), st.booleans())
def test_faces_are_closed_however_few(seed, most, disjoint):
    model = random_model(seed, states=8)
    with patch.object(face_finding, "_MOST_FACES", most):
        faces = list(chain(*merged_faces(model, most, int))) if disjoint else reachable_faces(model, int)
    assert len(faces) <= most and any(set(np.flatnonzero(model.start)) <= set(states) for states in faces)
    steps = branches(model)
    for (face, action, observation), following in np.ndenumerate(face_successors(model, faces, int)):
        reached = set(np.flatnonzero(steps[action, observation, faces[face]].sum(0)))
        assert reached <= set(faces[following]) if following >= 0 else not reached


def test_faces_follow_what_is_observed():
    model = jaxprune.models.rock_sample(3, 2)
    faces = reachable_faces(model, int)
    assert sorted(map(len, faces)) == [1] + [4] * 9
    with pytest.raises(ValueError, match="not closed"):
        face_successors(model, faces[:-1], int)


@pytest.mark.parametrize(
    "name", ["cheese.95", "4x4.95", "paint.95", "parr95.95", "mini-hall2", "loadunload", "stand-tiger.95", "web-mall"]
)
def test_bounds_enclose_exact_solutions_of_public_models(shared, name):
    model = jaxprune.read_model(shared / "models" / f"{name}.POMDP")
    exact = jaxprune.solve(model, tolerance=1e-3)
    least, most = sorted([model.sign * exact.lower_bound, model.sign * exact.upper_bound])
    search = begin(model)
    while search.rounds < 25 and search.gap > 1e-4:
        search.step(1e-4)
        assert search.lower <= most and least <= search.upper
    assert_proven(search, least, most)
