"""Whatever the simplex, regret matching and HiGHS answer, no needed vector is lost."""

import itertools
import math

import highspy
import jax
import numpy as np
import pytest
from support import assert_proven, largest_excess, planted_set, random_model, sample_beliefs, tree_value

import jaxprune
from jaxprune.kernels.prune import regret, simplex
from jaxprune.pruning.master import Master
from jaxprune.runtime import compiled

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # from arithmetic on the injected NaNs


def chance(xp, array, salt):
    """Numbers in [0, 1) that follow from `array` alone, so that they can be traced and threads agree on them."""
    places = xp.arange(math.prod(array.shape)).reshape(array.shape)
    return 1e4 * xp.sin(places + 1e3 * xp.nan_to_num(array).clip(-9, 9) + salt) % 1


def garble(xp, array, share):
    """Some rows [..., n] replaced by noise, or by numbers that are none."""
    peaks = array.max(-1, keepdims=True)
    wrong, kind = 3 * chance(xp, array, 1) - 1, chance(xp, peaks, 2)
    for number, value in enumerate([np.nan, np.inf, 0.0, 1e30]):
        wrong = xp.where(kind // 0.05 == number, value, wrong)
    return xp.where(chance(xp, peaks, 3) < share, wrong, array).astype(array.dtype)


def make_unreliable(monkeypatch, share):
    """Returns the names of the proposers that have been asked."""
    asked = set()

    def wrong_masters(ops, *arguments, honest=simplex.solve_masters):
        asked.add("simplex")
        mixtures, beliefs, margins = honest(ops, *arguments)
        margins = garble(ops.xp, margins[:, None], share)[:, 0]
        return garble(ops.xp, mixtures, share), garble(ops.xp, beliefs, share), margins

    def wrong_play(ops, *arguments, honest=regret._play):
        asked.add("regret matching")
        *game, beliefs, mixtures, margins, gaps = honest(ops, *arguments)
        claims = (garble(ops.xp, claim[..., None], share)[..., 0] for claim in (margins, gaps))
        return *game, garble(ops.xp, beliefs, share), garble(ops.xp, mixtures, share), *claims

    def wrong_solution(self, matrix, abandoned, honest=Master.solve):
        asked.add("HiGHS")
        answer = honest(self, matrix, abandoned)
        return answer and tuple(garble(np, part + 1e-17 * matrix.sum(), share) for part in answer)

    monkeypatch.setattr(simplex, "solve_masters", wrong_masters)
    monkeypatch.setattr(regret, "_play", wrong_play)
    monkeypatch.setattr(Master, "solve", wrong_solution)
    return asked


def assert_loses_no_row(rows, needed, **options):
    result = jaxprune.prune(rows, certificates=True, **options)
    assert set(needed) <= set(result.indices)
    assert len(result.indices) <= len(needed) + result.stats.undecided
    assert_proven(rows, result)
    return result


@pytest.mark.parametrize("share", [0.3, 1.0])
@pytest.mark.parametrize(("method", "states"), [("auto", 5), ("auto", 90), ("lark", 5), ("ws", 5), ("new", 5)])
def test_wrong_answers_lose_no_row(monkeypatch, method, states, share):
    asked = make_unreliable(monkeypatch, share)
    assert_loses_no_row(*planted_set(120, states), method=method)
    assert ("simplex" if method == "auto" else "HiGHS") in asked


@pytest.mark.parametrize("share", [0.3, 1.0])
def test_wrong_answers_lose_no_row_with_long_proofs(monkeypatch, share):
    rng = np.random.default_rng(0)
    rows = rng.random((120, 90)) + 1.4 * rng.random((120, 1))
    needed, asked = jaxprune.prune(rows, method="lark").indices, make_unreliable(monkeypatch, share)
    assert_loses_no_row(rows, needed)
    assert "regret matching" in asked


def test_wrong_answers_of_compiled_kernels_lose_no_row(monkeypatch):
    # No honest executable may stand in for these, and none of these may outlive the test.
    monkeypatch.setenv("JAXPRUNE_CACHE_DIR", "")
    monkeypatch.setattr(compiled, "_loaded", {})
    asked = make_unreliable(monkeypatch, 0.8)
    result = assert_loses_no_row(*planted_set(120, 90), devices=jax.devices()[:1])
    assert result.stats.backend == "jax" and "simplex" in asked


@pytest.mark.parametrize("algorithm", ["incremental", "witness"])
def test_wrong_answers_leave_a_solve_exact(monkeypatch, algorithm):
    asked = make_unreliable(monkeypatch, 0.5)
    model, beliefs = random_model(1), sample_beliefs(3)
    solution = jaxprune.solve(model, horizon=4, algorithm=algorithm)
    np.testing.assert_allclose(solution.value(beliefs), tree_value(model, beliefs, 4), atol=1e-9)
    assert "simplex" in asked


def test_wrong_answers_leave_a_bound_a_bound(monkeypatch):
    rows, needed = planted_set(60, 4)
    honest = largest_excess(rows, rows[needed[::2]]).bound
    make_unreliable(monkeypatch, 1.0)
    assert largest_excess(rows, rows[needed[::2]]).bound >= 0.999 * honest > 0


@pytest.mark.parametrize("method", ["lark", "ws", "iws", "new"])
@pytest.mark.parametrize(
    ("name", "answer"),
    [("run", highspy.HighsStatus.kError), ("getModelStatus", highspy.HighsModelStatus.kInfeasible)],
)
def test_a_failed_lp_is_no_verdict(monkeypatch, method, name, answer):
    monkeypatch.setattr(highspy.Highs, name, lambda self: answer)
    rows, needed = planted_set(45, 4)
    result = jaxprune.prune(rows, method=method, certificates=True)
    assert set(needed) <= set(result.indices)
    assert result.stats.undecided > 0
    assert_proven(rows, result)
    undecided = jaxprune.dominance([0.4, 0.4], np.eye(2), method=method)
    assert (undecided.dominated, undecided.stats.undecided) == (False, 1)


def test_the_careful_retry_settles_what_the_first_lp_could_not(monkeypatch):
    def only_scaled(self, matrix, abandoned, honest=Master.solve):
        return honest(self, matrix, abandoned) if np.allclose(np.abs(matrix).max(0), 1, rtol=1e-15) else None

    monkeypatch.setattr(Master, "solve", only_scaled)
    rows, needed = planted_set(45, 4)
    result = jaxprune.prune(rows, method="new")
    assert result.indices.tolist() == needed.tolist()
    assert result.stats.settled_by["careful HiGHS"] > 0


def test_a_witness_that_admits_nothing_ends_its_test(monkeypatch):
    """Rounding can do that, and nothing interrupts a native loop."""
    calls = itertools.count()

    def always_the_first(ops, prune, beliefs):
        assert next(calls) < 1000
        return np.zeros(beliefs.dense.shape[:2], np.int64)

    monkeypatch.setattr("jaxprune.kernels.prune.admission.best_candidates", always_the_first)
    rows, needed = planted_set(20, 4)
    assert jaxprune.prune(rows).indices.tolist() == needed.tolist()
