"""Small sparse models with forbidden actions, and their belief trees."""

import numpy as np

import jaxprune


def sparse_rows(rng, shape, density):
    rows = rng.random(shape) * (rng.random(shape) < density)
    rows += (rows.sum(-1, keepdims=True) == 0) * np.eye(shape[-1])[rng.integers(shape[-1], size=shape[:-1])]
    return rows / rows.sum(-1, keepdims=True)


def forbidding_model(seed, penalty, states=4, actions=3, discount=0.9, safe_action=True, cost=False):
    """An action earns a bonus in the states where it has no penalty. Every state has an action without one."""
    rng = np.random.default_rng(seed)
    moves, sights = sparse_rows(rng, (actions, states, states), 0.35), sparse_rows(rng, (actions, states, 2), 0.5)
    barred = rng.random((actions, states)) < 0.3
    barred[np.arange(actions), np.arange(actions) % states] = True
    barred[0 if safe_action else (np.arange(states) + 1) % actions, np.arange(states)] = False
    gains = np.where(barred, -penalty, rng.uniform(-10, 10, barred.shape) + 3 * barred.any(1, keepdims=True))
    return jaxprune.POMDP(moves, sights, -gains if cost else gains, discount, np.eye(states)[0], cost)


def beliefs_on_faces(states, count=40):
    """The corners, and beliefs whose weights are zero, tiny or large."""
    rng = np.random.default_rng(0)
    beliefs = sparse_rows(rng, (count, states), 0.5) * 10.0 ** -rng.choice([0, 0, 6, 9, 12], (count, states))
    return np.concatenate([np.eye(states), beliefs / beliefs.sum(1, keepdims=True)])


def expected(beliefs, vectors):
    """[n, K], where a weight of zero ignores -inf."""
    return (np.where(beliefs[:, None] > 0, vectors, 0.0) * beliefs[:, None]).sum(2)


def tree_values(models, beliefs, terminal=None):
    """The optimal value in reward sign of one step under each of `models` in turn."""
    if not models:
        return np.zeros(len(beliefs)) if terminal is None else expected(beliefs, terminal).max(1)
    model, values = models[0], expected(beliefs, models[0].signed_rewards)
    for action, (moves, likelihoods) in enumerate(zip(model.transitions, model.observations, strict=True)):
        after = ((beliefs @ moves.toarray())[:, None, :] * likelihoods.T).reshape(-1, model.num_states)
        possible, future = after.any(1), np.zeros(len(after))
        future[possible] = tree_values(models[1:], after[possible], terminal)
        values[:, action] += model.discount * future.reshape(len(beliefs), model.num_observations).sum(1)
    return values.max(1)
