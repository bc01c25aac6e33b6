"""The forms in which a model and its beliefs can be given, against the same model as plain arrays."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import sparse

from jaxprune import POMDP, InputError
from jaxprune.model.labels import order_of

pd = pytest.importorskip("pandas")

STATES, ACTIONS, SIGNS = ["new", "old", "dead"], ["go", "fix"], ["ok", "alarm"]
NAMES = {"state_names": STATES, "action_names": ACTIONS, "observation_names": SIGNS}
T = np.array([[[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]], [[1, 0, 0], [0.9, 0.1, 0], [0.5, 0, 0.5]]])
Z = np.array([[[1, 0], [0.75, 0.25], [0.1, 0.9]], [[0.8, 0.2], [0.6, 0.4], [0, 1]]])
R = np.array([[3.0, 1, -2], [-1, -1.5, -4]])
START = np.array([0.6, 0.3, 0.1])
ALLOWED = np.array([[True, True, False], [False, True, True]])


def build(transitions=T, observations=Z, rewards=R, start=START, names=NAMES, **options):
    return POMDP(transitions, observations, rewards, 0.9, start, **names | options)


def frame(table, rows, columns):
    """With both axes in another order."""
    return pd.DataFrame(table, rows, columns).iloc[np.roll(range(len(rows)), 1), ::-1]


def frames(tables, columns):
    return {action: frame(tables[a], STATES, columns) for a, action in reversed(list(enumerate(ACTIONS)))}


def nested(tables, columns):
    return {
        action: {state: row[row != 0].to_dict() for state, row in table.iterrows()}
        for action, table in frames(tables, columns).items()
    }


def assert_is_the_model(model):
    a, s = [model.action_index(name) for name in ACTIONS], [model.state_index(name) for name in STATES]
    z = [model.observation_index(name) for name in SIGNS]
    assert np.array_equal(np.asarray(model.transitions)[np.ix_(a, s, s)], T)
    assert np.array_equal(model.observations[np.ix_(a, s, z)], Z)
    assert np.array_equal(model.rewards[np.ix_(a, s)], R) and np.array_equal(model.start[s], START)


REWARDS = [
    frame(R, ACTIONS, STATES),
    frame(R.T, STATES, ACTIONS),
    frame(R, ACTIONS, STATES).stack(),
    frame(R.T, STATES, ACTIONS).to_dict(),
    {action: row for action, row in frame(R, ACTIONS, STATES).iterrows()},  # noqa: C416
]


@pytest.mark.parametrize("names", [NAMES, {}], ids=["given", "from the labels"])
@pytest.mark.parametrize("form", [frames, nested, lambda *table: pd.concat(frames(*table))])
def test_labelled_arguments_are_matched_by_name(form, names):
    starts = [pd.Series(START, STATES)[::-1], dict(zip(STATES[::-1], START[::-1], strict=True))]
    for rewards, start in itertools.product(REWARDS, starts):
        assert_is_the_model(build(form(T, STATES), form(Z, SIGNS), rewards, start, names))


def test_labelled_and_plain_arguments_mix():
    assert_is_the_model(build([frame(T[0], STATES, STATES), sparse.csr_array(T[1])]))
    assert_is_the_model(build(observations={"fix": sparse.coo_array(Z[1]), "go": Z[0].tolist()}))
    assert_is_the_model(build([pd.DataFrame(matrix) for matrix in T], rewards=pd.DataFrame(R), start=pd.Series(START)))
    assert_is_the_model(build(rewards={1: R[1], 0: R[0]}, start=pd.Series(START).sort_values()))


def test_states_can_be_pairs():
    pairs = pd.MultiIndex.from_tuples([("up", "new"), ("up", "old"), ("down", "old")])
    moves = {action: pd.DataFrame(matrix, pairs, pairs) for action, matrix in zip(ACTIONS, T, strict=True)}
    model = POMDP(moves, frame(Z[0], pairs, SIGNS), frame(R.T, pairs, ACTIONS), 0.9, pd.Series(START, pairs)[::-1])
    assert np.array_equal(model.rewards, R) and np.array_equal(model.start, START)
    assert np.array_equal(model.observations[1], Z[0, :, ::-1]) and model.observation_names == ("alarm", "ok")


def test_numbers_can_be_names():
    ages = [3, 1, 2]
    model = build([frame(matrix, ages, ages) for matrix in T], start={1: 1.0}, state_names=ages)
    assert np.array_equal(model.transitions, T) and model.start.tolist() == [0, 1, 0]


def test_square_table_of_rewards_is_turned_by_its_labels():
    moves = {"go": pd.DataFrame(np.eye(2), ["a", "b"], ["a", "b"]), "fix": np.eye(2)}
    rewards = pd.DataFrame([[1, 2], [3, 4]], ["b", "a"], ["fix", "go"])
    assert POMDP(moves, np.ones((2, 1)), rewards, 0.9).rewards.tolist() == [[4, 2], [3, 1]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": pd.Series(START, ["new", "olt", "dead"])}, "start does not match.*'olt'; did you mean 'old'"),
        ({"start": pd.Series([0.5, 0.5], ["new", "old"])}, "nothing for the state dead"),
        ({"start": pd.Series(START, ["new", "old", "old"])}, "'old' twice"),
        ({"start": pd.Series(START, [1, 2, 3])}, "unknown state '1'"),
        ({"start": "neu"}, "did you mean 'new'"),
        ({"start": "new", "names": {}}, "give the model its state_names"),
        ({"transitions": {"go": T[0], "mend": T[1]}}, "unknown action 'mend'"),
        ({"transitions": {"go": T[0]}}, "nothing for the action fix"),
        ({"observations": {"go": Z[0]}}, "nothing for the action fix"),
        ({"observations": frame(Z[0], STATES, ["ok", "bell"])}, "unknown observation 'bell'"),
        ({"transitions": [pd.DataFrame(T[0], columns=STATES[::-1]), T[1]]}, "one axis only"),
        ({"rewards": {"go": R[0]}}, "nothing for the action fix"),
        ({"rewards": frame(R, ACTIONS, ["new", "old", "gone"])}, "unknown state 'gone'"),
        ({"rewards": np.zeros((2, 3, 2))}, r"\[action, state, next-state\]"),
        ({"allowed": {"go": {"dead": False}, "fix": True}}, "nothing for the state new, old"),
        ({"allowed": R}, "True or False"),
        ({"allowed": ALLOWED.T}, "allowed must have the axes"),
        ({"allowed": [[1, 0, 1], [1, 0, 1]]}, "every action is forbidden in state 'old'"),
        ({"rewards": np.where(ALLOWED, R, -np.inf), "cost": True}, "or inf to forbid"),
        ({"transitions": T * ALLOWED[..., None]}, "'dead' sum to 0"),
        ({"visible": [0, 0, 1]}, "every observation must reveal"),
        ({"rewards": REWARDS[0], "start": pd.Series(START, STATES), "names": {}}, "pass state_names"),
        ({"transitions": frames(T, ["a", "b", "c"]), "names": {}}, "unknown state 'c'"),
    ],
)
def test_a_mismatch_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        build(**changes)


def test_a_header_is_read_by_position_only_where_one_side_has_no_names():
    assert order_of(["dead", "new", "old"], STATES, "state", "the header").tolist() == [1, 2, 0]
    assert order_of(["dead", "new", "old"], ["0", "1", "2"], "state", "the header") is None
    assert order_of(["2", "0", "1"], STATES, "state", "the header").tolist() == [1, 2, 0]


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array, lambda z: frame(z, STATES, SIGNS)])
def test_one_matrix_of_observations_serves_every_action(form):
    model = build(observations=form(Z[0]))
    assert np.array_equal(model.observations, [Z[0]] * 2) and model.likelihoods[0] is model.likelihoods[1]


def test_rewards_may_depend_on_the_outcome():
    rewards = np.random.default_rng(0).normal(size=(2, 3, 3, 2))
    np.testing.assert_allclose(build(rewards=rewards).rewards, np.einsum("ast,atz,astz->as", T, Z, rewards))
    expected = (T * rewards[..., 0]).sum(axis=2)
    for form in (rewards[..., 0], frames(rewards[..., 0], STATES), list(map(sparse.csr_array, rewards[..., 0]))):
        np.testing.assert_allclose(build(rewards=form).rewards, expected)
    assert build(rewards={"go": {"old": 2}, "fix": -1}).rewards.tolist() == [[0, 2, 0], [-1, -1, -1]]


@pytest.mark.parametrize("sign", [1, -1])
def test_every_way_to_forbid_an_action_gives_one_model(sign):
    gains, empty = np.where(ALLOWED, R, -np.inf), T * ALLOWED[..., None]
    by_outcome = np.where(T > 0, gains[..., None], -np.inf)  # what cannot happen does not count
    for options in [
        {"rewards": sign * R, "allowed": ALLOWED},
        {"rewards": np.where(ALLOWED, sign * R, np.nan), "allowed": frame(ALLOWED, ACTIONS, STATES)},
        {"rewards": sign * gains, "transitions": empty, "normalize": True},
        {"rewards": sign * np.where(ALLOWED, R, np.finfo(float).min)},
        {"rewards": sign * by_outcome},
        {"rewards": list(map(sparse.csr_matrix, sign * by_outcome)), "transitions": empty},
        {"rewards": list(map(sparse.coo_array, sign * R[..., None] * (T > 0))), "allowed": ALLOWED},
        {"rewards": sign * by_outcome, "transitions": empty},
    ]:
        model = build(cost=sign < 0, **options)
        assert np.array_equal(model.allowed, ALLOWED)
        np.testing.assert_allclose(model.signed_rewards, gains)
    with pytest.raises(InputError, match="'go' is forbidden in state 'dead'"):
        model.update(START, "go", "ok")


def test_beliefs_are_matched_by_name():
    model, expected = build(), build().update([0.75, 0.25, 0], "go", "ok")
    series = pd.Series({"dead": 0, "new": 0.75, "old": 0.25})
    for belief in (series, {"old": 0.25, "new": 0.75}, {"old": 0.25, 0: 0.75}):
        assert np.array_equal(model.update(belief, "go", "ok"), expected)
    for batch in (pd.DataFrame([series, series], ["x", "y"]), [series, {"new": 0.75, 1: 0.25}]):
        assert np.array_equal(model.update(batch, "go", "ok"), [expected] * 2)
    assert model.check_beliefs("old").tolist() == [[0, 1, 0]] == [build(start="old").start.tolist()]
    with pytest.raises(InputError, match="unknown state 'gone'"):
        model.check_beliefs(series.rename({"dead": "gone"}))


@pytest.mark.parametrize("states", [3, 500])
def test_transitions_index_like_an_array(states):
    dense = np.array([np.roll(np.eye(states), 1, axis=1), (np.eye(states) + np.eye(states)[::-1]) / 2])
    model = pickle.loads(pickle.dumps(POMDP(dense, None, np.zeros((2, states)), 0.9, action_names=ACTIONS)))
    for key in [np.s_[0, 1, 2], np.s_[1, -1], np.s_[1, :, 2], np.s_[:, 0], np.s_[:, 1, 2], np.s_[..., 0]]:
        assert np.array_equal(model.transitions[key], dense[key])
    assert np.array_equal(model.transitions["fix"][0], dense[1, 0]) and model.transitions[0][1][2] == 1
    assert model.transitions.shape == dense.shape and np.array_equal(
        model.transitions[0] @ dense[1], dense[0] @ dense[1]
    )


def test_the_start_is_split_by_what_is_visible():
    model = build(observations=[[1, 0], [0, 1], [0, 1]], start=[0.2, 0.6, 0.2], visible=["in", "out", "out"])
    assert [(model.visible_names[start.visible], start.probability) for start in model.starts] == [
        ("out", 0.8),
        ("in", 0.2),
    ]
    np.testing.assert_allclose(model.starts[0].belief(3), [0, 0.75, 0.25])
    seen = build(observations=None, observation_names=None)
    assert seen.visible_names == seen.observation_names == tuple(STATES) and len(seen.starts) == 3
