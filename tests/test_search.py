"""The search's bounds against belief trees and known answers, and its policy against its own backups."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from search_support import assert_earned, begin, random_model, tree_bounds

from jaxprune.pruning.context import Context
from jaxprune.solvers.search.certificate import recheck_all


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([None, None, -1e9, -np.inf]), st.booleans())
def test_bounds_enclose_the_optimum_after_every_round(seed, penalty, cost):
    model = random_model(seed, discount=0.3, penalty=penalty, cost=cost)
    least, most = tree_bounds(model, 5)
    search = begin(model)
    for _ in range(8):
        assert search.lower <= most + 1e-9 and least - 1e-9 <= search.upper and search.lower <= search.upper
        search.step(1e-6)
    assert_earned(model, search.policy(), search.lower)
    lower, upper, _ = recheck_all(search.dynamics, search.certificate(), search.policy(), Context())
    assert search.lower - 1e-9 <= lower <= most + 1e-9 and least - 1e-9 <= upper <= search.upper + 1e-9
