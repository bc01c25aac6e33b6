"""Models as applied users write them."""

import itertools
from functools import reduce

import numpy as np
from scipy.sparse import csr_array, kron

from jaxprune import POMDP

SCREENS = np.array([[0, 0, 0, 0], [1, 1, 1, 0]])  # [A, S] what a budget on `screening` counts


def maintenance(components: int, ages: int = 1, discount: float = 0.97, inspection: float = 1.5) -> POMDP:
    """Leave, inspect or replace each component. It has four states of damage, and wears faster with age."""
    wear, renew = np.zeros((2, 4 * ages, 4 * ages))
    for age, damage in np.ndindex(ages, 4):
        chance, later = (0.05 + 0.15 * age / max(1, ages - 1)) * (damage < 3), 4 * min(age + 1, ages - 1)
        wear[4 * age + damage, later + damage] += 1 - chance
        wear[4 * age + damage, later + min(damage + 1, 3)] += chance
    renew[:, 0] = 1
    near = np.eye(4, k=1) + np.eye(4, k=-1)
    looked, unlooked = 0.85 * np.eye(4) + 0.15 * near / near.sum(1, keepdims=True), np.eye(4)[[0, 0, 0, 3]]
    actions = list(itertools.product(range(3), repeat=components))
    transitions, observations = (
        [reduce(kron, [csr_array(tables[part]) for part in action]) for action in actions]
        for tables in ([wear, wear, renew], [np.tile(table, (ages, 1)) for table in (unlooked, looked, unlooked)])
    )
    failed = reduce(lambda a, b: np.add.outer(a, b).ravel(), [np.tile([0, 0, 0, 1], ages)] * components)
    outage = 20 * failed + 300 * (failed >= min(components, 2))
    costs = [outage + sum((0, inspection, 15)[part] for part in action) + 5 * (2 in action) for action in actions]
    return POMDP(transitions, observations, costs, discount, np.arange(len(failed)) == 0, cost=True)


def screening(steps: int = 60, sensitivity: float = 0.85, harm: float = 1 / 365) -> list[POMDP]:
    """Wait or screen, from age 40 to 100. The states are healthy, early, late and out; rewards are years of life."""
    models, scale = [], 120 / steps
    for step in range(steps):
        age = 60 * step / steps
        death, onset = min(0.5, scale * 0.0007 * np.exp(0.085 * age)), scale * (0.0003 + 0.00002 * age)
        course = np.array(
            [
                [1 - death - 2.5 * onset, onset, 1.5 * onset, death],
                [0, 0.9 - death, 0.1, death],
                [0, 0, 0.94 - death, death + 0.06],
                [0, 0, 0, 1],
            ]
        )
        moves, seen, rewards = np.array([course, course]), np.zeros((2, 4, 4)), np.tile([scale / 2] * 3 + [0.0], (2, 1))
        findings = (1, 1, 0.9 * sensitivity, 0.97), (1, 2, sensitivity, 0.8), (0, 2, 0.25, 0.65)
        for action, state, found, quality in findings:
            moves[action, state] = (1 - found) * course[state] + found * np.eye(4)[3]
            rewards[action, state] = found * quality * max(1.5, 41 - 0.8 * age) + (1 - found) * scale / 2
        rewards[1, :3] -= harm
        rewards[1, 0] -= 1.4 / 365
        seen[1, :3, 0], seen[:, 3, 3] = 1, 1
        seen[1, 0], seen[0, :3] = [0.9, 0.1, 0, 0], [[0.98, 0, 0.02, 0], [0.96, 0, 0.04, 0], [0.9, 0, 0.1, 0]]
        models.append(POMDP(moves, seen, rewards, 1.0, [0.997, 0.001, 0.002, 0]))
    return models


def bandit(chances: tuple[float, ...] = (0.1, 0.3, 0.5, 0.7, 0.9)) -> POMDP:
    """Each of two arms pays 1 with one of `chances`, fixed and unknown. There is no discount."""
    pays = np.array(list(itertools.product(chances, repeat=2))).T
    return POMDP([np.eye(pays.shape[1])] * 2, np.stack([1 - pays, pays], -1), pays, 1.0)


def periods(count: int = 6, seed: int = 3) -> list[POMDP]:
    """Five states, four actions and four observations, dense and drawn anew for each period."""
    rng, models = np.random.default_rng(seed), []
    for _ in range(count):
        moves, signs = rng.dirichlet(np.full(5, 0.4), (4, 5)), rng.dirichlet(np.full(4, 0.5), (4, 5))
        models.append(POMDP(moves, signs, rng.uniform(0, 10, (4, 5)), 0.99))
    return models
