import numpy as np
import pytest
from support import random_model, tree_value, true_distance

import jaxprune
from jaxprune import InputError, models


@pytest.fixture(scope="module", params=["tiger", "costs"])
def optimum(request):
    model = models.tiger() if request.param == "tiger" else random_model(5, discount=0.7, cost=True)
    return jaxprune.solve(model, tolerance=1e-7)


def test_is_near_zero_on_a_converged_solution(optimum):
    assert jaxprune.verify(optimum.model, optimum).error_bound < 1e-6


@pytest.mark.parametrize("epsilon", [0.0, 0.3])
def test_bounds_a_thinned_solution(optimum, epsilon):
    thinned = optimum.vectors[::3]
    audit = jaxprune.verify(optimum.model, thinned, epsilon=epsilon)
    assert 1e-4 < true_distance(thinned, optimum.vectors) <= audit.error_bound
    if epsilon == 0:
        change = tree_value(optimum.model, audit.belief[None], 1, thinned)[0] - (thinned @ audit.belief).max()
        assert abs(change) == pytest.approx(audit.residual, rel=1e-3)


@pytest.mark.parametrize("shift", [0.5, -0.5])
def test_knows_raised_from_lowered(optimum, shift):
    audit = jaxprune.verify(optimum.model, optimum.vectors + optimum.model.sign * shift)
    wrong_side, other_side = (audit.above, audit.below) if shift > 0 else (audit.below, audit.above)
    assert wrong_side == audit.error_bound == pytest.approx(0.5, rel=1e-3)
    assert wrong_side >= 0.5 - 1e-7
    assert other_side < 1e-6


def test_reports_what_a_backup_lost():
    model = random_model(2, discount=1.0)
    earlier, later = (stage.vectors for stage in jaxprune.solve(model, horizon=4).stages[-2:])
    assert jaxprune.verify(model, later, previous=earlier).lost < 1e-9
    audit = jaxprune.verify(model, later[1:], previous=earlier)
    assert audit.lost == pytest.approx(true_distance(later, later[1:]), rel=1e-3)
    assert (later @ audit.lost_belief).argmax() == 0
    assert audit.error_bound == np.inf


def test_a_policy_of_another_model_is_refused():
    with pytest.raises(InputError, match="3 states"):
        jaxprune.verify(random_model(0), np.zeros((4, 2)))
