"""Ground truth that shares no code with the solver."""

import numpy as np

import jaxprune
from jaxprune.pruning.comparison import excess_over
from jaxprune.runtime.context import Context


def random_model(seed, states=3, actions=3, observations=2, discount=0.9, cost=False):
    """A dense model with no symmetry."""
    rng = np.random.default_rng(seed)
    return jaxprune.POMDP(
        rng.dirichlet(np.full(states, 0.4), (actions, states)),
        rng.dirichlet(np.full(observations, 0.5), (actions, states)),
        rng.uniform(-5, 5, (actions, states)),
        discount,
        start=rng.dirichlet(np.ones(states)),
        cost=cost,
    )


def sample_beliefs(states, count=50, seed=0):
    """Corners, points near faces and points inside the simplex."""
    rng = np.random.default_rng(seed)
    corners = np.eye(states)[:count]
    return np.concatenate([corners, *(rng.dirichlet(np.full(states, spread), count) for spread in (0.15, 1.0))])


def tree_value(model, beliefs, horizon, terminal=None):
    """The optimal value in reward sign, by expanding every action and observation."""
    if horizon == 0:
        return np.zeros(len(beliefs)) if terminal is None else (beliefs @ np.atleast_2d(terminal).T).max(1)
    values = []
    for moves, likelihoods, gains in zip(model.transitions, model.observations, model.signed_rewards, strict=True):
        # Unnormalised beliefs carry the probability of their observation.
        after = (beliefs @ moves.toarray())[:, None, :] * likelihoods.T
        future = tree_value(model, after.reshape(-1, model.num_states), horizon - 1, terminal)
        values.append(beliefs @ gains + model.discount * future.reshape(len(beliefs), -1).sum(1))
    return np.max(values, axis=0)


def planted_set(count, states, seed=0):
    """Rows, and which are needed: points on a sphere, shuffled among lowered mixtures of them."""
    rng = np.random.default_rng(seed)
    needed = np.abs(rng.normal(size=(count // 3, states)))
    needed /= np.linalg.norm(needed, axis=1, keepdims=True)
    parents = needed[rng.integers(len(needed), size=(count - len(needed), 3))]
    mixtures = np.einsum("np,nps->ns", rng.dirichlet(np.ones(3), len(parents)), parents)
    order = rng.permutation(count)
    rows = np.concatenate([needed, mixtures - 0.01 * rng.random(mixtures.shape)])[order]
    return rows, np.flatnonzero(order < len(needed))


def full_lp_margin(vector, rivals):
    """Eq. 4 in one piece, by SciPy: bounds on the most by which `vector` beats all `rivals` at some belief."""
    from scipy.optimize import linprog

    leads = vector - rivals
    scaled = 1e3 * leads / (np.abs(leads).max() or 1.0)
    states = len(vector)
    result = linprog(
        np.append(np.zeros(states), -1.0),
        A_ub=np.column_stack([-scaled, np.ones(len(rivals))]),
        b_ub=np.zeros(len(rivals)),
        A_eq=[np.append(np.ones(states), 0.0)],
        b_eq=[1.0],
        bounds=[(0, None)] * states + [(None, None)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    belief, mixture = np.maximum(result.x[:-1], 0), np.maximum(-result.ineqlin.marginals, 0)
    return (leads @ belief).min() / belief.sum(), (mixture @ leads).max() / mixture.sum()


def needed_by_full_lp(grid):
    """The distinct rows that win somewhere, for rows of small whole numbers."""
    distinct = np.unique(grid, axis=0)
    return {
        tuple(row)
        for index, row in enumerate(distinct)
        if len(distinct) == 1 or full_lp_margin(row, np.delete(distinct, index, axis=0))[0] > 1e-7
    }


def true_distance(first, second):
    """The largest difference between the values of two vector sets, from below."""
    return max(full_lp_margin(vector, b)[0] for a, b in ((first, second), (second, first)) for vector in a)


def assert_proven(rows, result, epsilon=0.0):
    """Every claim of a `PruneResult` with certificates, checked by matrix products alone."""
    rows = np.asarray(rows, float)
    largest = np.abs(rows).max()
    rounding = 1e-15 * largest
    assert (np.diff(result.indices) > 0).all()
    assert result.vectors.tobytes() == rows[result.indices].tobytes()
    assert not any((rows[:index] == rows[index]).all(1).any() for index in result.indices)

    mixtures = result.certificates.toarray()
    assert mixtures.shape == (len(rows), len(result.indices))
    assert mixtures.min() >= 0
    np.testing.assert_allclose(mixtures.sum(1), 1, rtol=1e-13)
    assert (rows - mixtures @ result.vectors).max() <= result.error_bound + rounding
    assert result.error_bound <= epsilon + 1e-10 * largest

    assert result.witnesses.min() >= 0
    np.testing.assert_allclose(result.witnesses.sum(1), 1, rtol=1e-13)
    if not result.stats.undecided and len(result.indices) > 1:
        values = result.witnesses @ (result.vectors - result.vectors.max(0)).T
        own = values.diagonal().copy()
        np.fill_diagonal(values, -np.inf)
        assert (own - values.max(1)).min() > (rounding if epsilon == 0 else -10 * rounding)


def largest_excess(upper, lower):
    with Context() as context:
        return excess_over(upper, lower, context)
