"""Tables with huge negative entries, against exact arithmetic and answers known by construction."""

import numpy as np
import pytest
from support import planted_set, sample_beliefs

import jaxprune
from jaxprune.pruning.comparison import excess_over
from jaxprune.pruning.scheduler import prune_tasks
from jaxprune.pruning.tasks import Task
from jaxprune.runtime.context import Context

PENALTIES = [1e6, 1e9, 1e15, 1e100, 1e308]


def penalised_table(seed, penalty, count=80, states=4):
    """Rows that pay for a penalty in one state with a bonus in the others. Penalties spread over three decades."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(count, states))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    hit = rng.random(rows.shape) < 0.2
    rows += 0.3 * hit.sum(1, keepdims=True)
    return np.where(hit, -penalty * 10 ** -rng.uniform(0, 3, rows.shape), rows)


def beliefs_near_faces(states, penalty):
    """On each face, and so near it that the penalties compete with the other entries."""
    rng = np.random.default_rng(1)
    beliefs = np.tile(sample_beliefs(states, 100), (6, 1))
    small = rng.random(beliefs.shape) < 0.4
    small[np.arange(len(small)), beliefs.argmax(1)] = False
    weights = np.where(rng.random((len(beliefs), 1)) < 0.5, 0.0, 10 ** rng.uniform(-2, 3, beliefs.shape) / penalty)
    beliefs = np.where(small, weights, beliefs)
    return beliefs / beliefs.sum(1, keepdims=True)


def envelope(rows, beliefs):
    terms = np.multiply(beliefs[:, None], rows, out=np.zeros((len(beliefs), *rows.shape)), where=beliefs[:, None] > 0)
    return terms.sum(2).max(1)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("epsilon", [0.0, 0.05])
def test_prune_keeps_the_envelope_of_the_values_that_compete(penalty, epsilon):
    rows, beliefs = penalised_table(3, penalty), beliefs_near_faces(4, penalty)
    result = jaxprune.prune(rows, epsilon=epsilon, certificates=True)
    assert result.error_bound <= epsilon + 1e-9
    assert (envelope(rows, beliefs) - envelope(result.vectors, beliefs)).max() <= result.error_bound + 1e-14
    mixtures = result.certificates.toarray()
    assert mixtures.min() >= 0
    np.testing.assert_allclose(mixtures.sum(1), 1)
    assert (rows - mixtures @ result.vectors <= result.error_bound + 1e-9 * np.abs(rows)).all()
    values = result.witnesses @ result.vectors.T
    assert (values.argmax(1) == np.arange(len(values))).all()
    assert not result.stats.undecided


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("method", ["auto", "lark"])
def test_a_penalty_hides_no_needed_row(penalty, method):
    rows, needed = planted_set(90, 3)
    extra = [[2.0, 2.0, -penalty], [1.9, 2.0, -penalty], [0.1, -penalty, 0.1]]
    kept = jaxprune.prune(np.concatenate([rows, extra]), method=method).indices
    assert kept.tolist() == [*needed, 90]


@pytest.mark.parametrize("penalty", [1e6, 1e12, np.inf])
def test_cross_sums_with_penalties(penalty):
    first, second = penalised_table(4, penalty, 25), penalised_table(5, penalty, 20)
    with Context() as context:
        (pruned,) = prune_tasks([Task(first, second)], 0.0, context)
    beliefs = beliefs_near_faces(4, min(penalty, 1e30))
    sums = first[pruned.pairs[:, 0]] + second[pruned.pairs[:, 1]]
    np.testing.assert_allclose(envelope(sums, beliefs), envelope(first, beliefs) + envelope(second, beliefs), atol=1e-9)
    assert pruned.loss < 1e-9
    if penalty < np.inf:
        assert jaxprune.cross_sum(first, second).pairs.tolist() == pruned.pairs.tolist()


@pytest.mark.parametrize("penalty", PENALTIES)
def test_dominance_beside_a_penalty(penalty):
    rivals = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [5.0, 5.0, -penalty]])
    wins = jaxprune.dominance([0.5, 0.500001, 0.0], rivals)
    assert not wins.dominated
    assert ((np.array([0.5, 0.500001, 0.0]) - rivals) @ wins.belief).min() > 0
    loses = jaxprune.dominance([0.5, 0.499999, 0.0], rivals)
    assert loses.dominated
    np.testing.assert_allclose(loses.combination, [0.5, 0.5, 0], atol=2e-6)
    assert jaxprune.dominance([0.5, 0.6, 0.0], rivals, epsilon=0.051).dominated
    assert not jaxprune.dominance([0.5, 0.6, 0.0], rivals, epsilon=0.049).dominated


@pytest.mark.parametrize("penalty", [1e6, 1e12, np.inf])
def test_excess_with_penalties(penalty):
    lower = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.9, 0.9, -penalty]])
    with Context() as context:
        for row, expected in [([0.6, 0.6, 0.0], 0.1), ([0.95, 0.9, -penalty], 0.045), ([0.4, 0.4, 0.0], 0.0)]:
            assert expected <= excess_over(np.array([row]), lower, context).bound + 1e-6
            assert excess_over(np.array([row]), lower, context).bound <= 1.001 * expected + 1e-9
        assert excess_over(lower, lower[2:], context).bound >= penalty


def test_rows_that_are_forbidden_everywhere():
    rows = np.array([[-np.inf, -np.inf], [1.0, -np.inf], [-np.inf, -np.inf], [2.0, -np.inf]])
    with Context() as context:
        some, none = prune_tasks([Task.plain(rows), Task.plain(rows[::2])], 0.0, context)
    assert (some.pairs[:, 0].tolist(), none.pairs[:, 0].tolist()) == ([3], [0])
    assert some.loss == none.loss == 0


def test_two_tables_with_names_are_matched_by_name():
    frame = pytest.importorskip("pandas").DataFrame([[1.0, 0.0]], columns=["a", "b"])
    assert jaxprune.cross_sum(frame, frame[["b", "a"]]).vectors.tolist() == [[2, 0]]
    assert jaxprune.dominance(frame.iloc[0] - 0.5, frame[["b", "a"]]).dominated
