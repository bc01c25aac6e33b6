import pickle

import numpy as np
import pytest
from scipy import sparse

from jaxprune import POMDP, InputError

NAMES = {"state_names": ["new", "old", "dead"], "action_names": ["go", "fix"], "observation_names": ["ok", "alarm"]}


def arrays():
    return {
        "transitions": np.array([[[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]], [[1, 0, 0], [0.9, 0.1, 0], [0.5, 0, 0.5]]]),
        "observations": np.array([[[1, 0], [0.75, 0.25], [0.1, 0.9]], [[1, 0], [1, 0], [1, 0]]]),
        "rewards": np.array([[3.0, 1, -2], [-1, -1.5, -4]]),
        "discount": 0.9,
        "start": np.array([0.5, 0.5, 0]),
    }


def build(**changes):
    return POMDP(**arrays() | NAMES | changes)


def changed(name, index, value):
    array = arrays()[name]
    array[index] = value
    return {name: array}


def dense(model):
    return np.array([moves.toarray() for moves in model.transitions])


def test_update_is_bayes_rule_by_name_or_index():
    model = build()
    joint = np.array([0, (0.5 * 0.3 + 0.5 * 0.6) * 0.25, 0.5 * 0.4 * 0.9])
    np.testing.assert_allclose(model.update(model.start, "go", "alarm"), joint / joint.sum())
    batch = model.update([model.start, [1, 0, 0]], np.int32(0), 1)
    np.testing.assert_allclose(batch, [joint / joint.sum(), [0, 1, 0]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 0, 0], "fix", "alarm"), "'alarm' is impossible after action 'fix'"),
        (([1, 0, 0], "fixx", 0), "did you mean 'fix'"),
        (([1, 0, 0], -1, 0), "no action -1"),
        (([1, 0, 0], 0, 2), "no observation 2"),
        (([1, 0, 0], True, 0), "a name or an index"),
        (([1, 0], 0, 0), "must have 3 entries"),
        (([0.5, 0.4, 0], 0, 0), "sums to 0.9"),
        (([[1, 0, 0], [1.5, -0.5, 0]], 0, 0), "belief 1 is negative in state 'old'"),
        (([[1, 0, 0], [1]], 0, 0), "row 1 has 1 entries"),
        (([np.nan, 0, 1], 0, 0), "finite"),
    ],
)
def test_update_refuses(arguments, message):
    with pytest.raises(InputError, match=message):
        build().update(*arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (changed("transitions", (1, 2, 0), 0.6), r"action 'fix' from state 'dead' sum to 1.1,.*--normalize"),
        (changed("transitions", (0, 1), [1.5, -0.5, 0]), "from state 'old' must not be negative.*-0.5 to 'old'"),
        (changed("transitions", (0, 1, 2), np.nan), "nan at action 0, state 1, next-state 2"),
        (changed("transitions", (0, 1), 0) | {"normalize": True}, "'old' sum to 0"),
        (changed("observations", (0, 1, 0), 0.75002), "action 'go' in next state 'old' sum to 1.00002"),
        (changed("observations", (1, 0), [2, -1]), "-1 to 'alarm'"),
        (changed("observations", (1, 0), 1e308) | {"normalize": True}, "sum to inf"),
        (changed("rewards", (1, 0), np.inf), "rewards must be finite"),
        (changed("start", 0, 0.2), "start probabilities sum to 0.7"),
        ({"start": [1, 0]}, "start must have"),
        ({"rewards": arrays()["rewards"].T}, r"rewards must have the axes \[action, state\].*\(3, 2\)"),
        ({"observations": np.ones((2, 2, 1))}, "observations must have"),
        ({"observations": np.ones((2, 3, 0))}, "at least one observation"),
        ({"transitions": np.eye(3)}, "transitions must have the axes"),
        ({"transitions": np.ones((2, 3, 1))}, "square"),
        ({"transitions": [np.eye(3), np.eye(2)]}, r"transitions\[1\] has 2 states"),
        ({"transitions": [sparse.eye(3), sparse.eye(3) * np.nan]}, "nan at state 0"),
        ({"transitions": []}, "at least one action"),
        ({"transitions": None}, "transitions must"),
        *[({"discount": bad}, "discount must be") for bad in (1.01, -0.1, np.nan, "0.9", None, True)],
        ({"cost": "reward"}, "True or False"),
        ({"state_names": ["a", "b"]}, "2 names, but the model has 3 states"),
        ({"action_names": ["a", "a"]}, "'a' twice"),
        ({"action_names": "ab"}, "list of names"),
    ],
)
def test_bad_model_is_refused_with_its_place(changes, message):
    with pytest.raises(InputError, match=message):
        build(**changes)


def test_nearly_stochastic_rows_are_used_as_written_unless_normalized():
    thirds = changed("transitions", (0, 0), 0.33333)
    assert dense(build(**thirds))[0, 0].tolist() == [0.33333] * 3
    model = build(transitions=arrays()["transitions"] * 3, start=[1, 3, 0], normalize=True)
    np.testing.assert_allclose(dense(model), arrays()["transitions"])
    assert model.start.tolist() == [0.25, 0.75, 0]


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.lil_array, sparse.coo_array, np.array])
def test_model_keeps_its_own_read_only_arrays(kind):
    given = arrays()
    matrices = [kind(matrix) for matrix in given["transitions"]]
    model = POMDP(**given | {"transitions": matrices})
    for array in (*matrices, given["observations"], given["rewards"], given["start"]):
        array *= 2
    assert np.array_equal(dense(model), arrays()["transitions"])
    for name in ("observations", "rewards", "start"):
        assert np.array_equal(getattr(model, name), arrays()[name])
        assert not getattr(model, name).flags.writeable


def test_repeated_sparse_cells_add_up_and_stored_zeros_go():
    matrix = sparse.coo_array(([0.25, 1, 0.75, 0], ([1, 0, 1, 0], [0, 1, 0, 0])), shape=(2, 2))
    [moves] = POMDP([matrix], np.ones((1, 2, 1)), [[0, 0]], 1).transitions
    assert (moves.rows.tolist(), moves.columns.tolist(), moves.values.tolist()) == ([0, 1], [1, 0], [1, 1])


def test_large_sparse_model_is_never_made_dense():
    states = 200_000
    model = POMDP(
        [sparse.eye(states, k=1) + sparse.eye(states, k=1 - states)], np.ones((1, states, 1)), np.zeros((1, states)), 1
    )
    belief = np.arange(states) == 7
    assert model.update(belief, 0, 0)[8] == 1


def test_jax_arrays_are_accepted():
    import jax.numpy as jnp

    model = POMDP(**{name: jnp.asarray(value) for name, value in arrays().items()})
    np.testing.assert_allclose(dense(model), arrays()["transitions"], atol=1e-7)
    assert isinstance(model.rewards, np.ndarray) and model.rewards.dtype == np.float64


def test_with_discount_repr_and_pickle():
    model = build(cost=True)
    other = pickle.loads(pickle.dumps(model.with_discount(1)))
    assert repr(other) == "POMDP(states=3, actions=2, observations=2, discount=1.0, cost=True)"
    assert model.discount == 0.9 and other.state_index("dead") == 2
    assert np.array_equal(other.signed_rewards, -arrays()["rewards"])
    assert np.array_equal(other.gains, other.signed_rewards)  # its released name
