"""Whatever the screens and HiGHS answer, no needed vector is lost."""

import highspy
import numpy as np
import pytest
from jaxprune.kernels.simplex import COVERED, STUCK, WITNESS
from jaxprune.pruning.device import DeviceEngine
from jaxprune.pruning.host import HostEngine
from support import assert_proven, planted_set, random_model, sample_beliefs, tree_value

import jaxprune
from jaxprune.pruning.master import Master
from jaxprune.solvers.exact.residual import largest_excess

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # from arithmetic on the injected NaNs


def garble(rng, array, share):
    """Some rows replaced by noise, or by numbers that are none."""
    array = array.copy()
    hit = rng.random(len(array)) < share
    array[hit] = rng.normal(size=array[hit].shape)
    array[hit & (rng.random(len(array)) < 0.2)] = rng.choice([np.nan, np.inf, 0.0, 1e300])
    return array


def make_unreliable(monkeypatch, share):
    rng = np.random.default_rng(0)

    def wrong_status(status):
        return np.where(rng.random(len(status)) < share, rng.choice([COVERED, WITNESS, STUCK], len(status)), status)

    def wrong_lanes(honest):
        def method(*arguments):
            lanes = honest(*arguments)
            return lanes._replace(status=wrong_status(lanes.status), inverse=garble(rng, lanes.inverse, share))

        return method

    def wrong_outcome(honest):
        def method(*arguments):
            game, status, beliefs, mixtures = honest(*arguments)
            with np.errstate(over="ignore"):
                return game, wrong_status(status), garble(rng, beliefs, share), garble(rng, mixtures, share)

        return method

    def wrong_solution(self, matrix, abandoned, honest=Master.solve):
        # Seeded by the LP, since the threads come in any order.
        own = np.random.default_rng([*matrix.shape, int(1e9 * abs(matrix.sum()))])
        answer = honest(self, matrix, abandoned)
        return answer and tuple(garble(own, part[None], share)[0] for part in answer)

    for engine in (HostEngine, DeviceEngine):
        monkeypatch.setattr(engine, "advance", wrong_lanes(engine.advance))
        monkeypatch.setattr(engine, "pursue", wrong_lanes(engine.pursue))
        monkeypatch.setattr(engine, "play", wrong_outcome(engine.play))
    monkeypatch.setattr(Master, "solve", wrong_solution)


@pytest.mark.parametrize("share", [0.3, 1.0])
@pytest.mark.parametrize(("method", "states"), [("auto", 5), ("auto", 90), ("lark", 5), ("ws", 5), ("new", 5)])
def test_wrong_answers_lose_no_row(monkeypatch, devices, method, states, share):
    make_unreliable(monkeypatch, share)
    rows, needed = planted_set(120, states)
    result = jaxprune.prune(rows, method=method, certificates=True, devices=devices)
    assert set(needed) <= set(result.indices)
    assert len(result.indices) <= len(needed) + result.stats.undecided
    assert_proven(rows, result)


def test_wrong_answers_leave_a_solve_exact(monkeypatch, devices):
    make_unreliable(monkeypatch, 0.3)
    model, beliefs = random_model(1), sample_beliefs(3)
    solution = jaxprune.solve(model, horizon=4, devices=devices)
    np.testing.assert_allclose(solution.value(beliefs), tree_value(model, beliefs, 4), atol=1e-9)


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
