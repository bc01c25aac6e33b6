"""Ground truth that shares no code with the solver."""

import numpy as np

import jaxprune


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
    for moves, likelihoods, gains in zip(model.transitions, model.observations, model.gains, strict=True):
        # Unnormalised beliefs carry the probability of their observation.
        after = (beliefs @ moves.toarray())[:, None, :] * likelihoods.T
        future = tree_value(model, after.reshape(-1, model.num_states), horizon - 1, terminal)
        values.append(beliefs @ gains + model.discount * future.reshape(len(beliefs), -1).sum(1))
    return np.max(values, axis=0)
