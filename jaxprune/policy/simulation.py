"""Monte Carlo estimates of a policy's return, many episodes at once."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaxprune.arrays import Floats, Ints, as_count
from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.plan import Plan, Runnable, make_plan
from jaxprune.policy.vectors import best_vectors

_NEGLIGIBLE_TAIL = 1e-6  # by default an endless episode is cut where the discount has fallen to this
_MOST_DEFAULT_STEPS = 1_000_000
_MOST_EPISODES = 10**9
_BATCH_CELLS = 1 << 20  # of the beliefs of the episodes that run together


@dataclass(frozen=True)
class Simulation:
    """Discounted returns from the start belief. For a cost model they are costs."""

    mean: float
    standard_error: float  # of the mean; infinite for a single episode
    claimed_value: float  # what the policy's vectors promise at the start belief
    episodes: int
    steps: int
    returns: Floats = field(repr=False, compare=False)  # [episodes]


def simulate(
    model: POMDP,
    policy: Runnable,
    *,
    episodes: int = 1000,
    steps: int | None = None,
    seed: int = 0,
    graph: bool = False,
) -> Simulation:
    """Run `policy` (a Solution, a Policy, or a list of stages from one step to go upwards) in `model`.

    Each episode acts as `Agent` does: on the best vector at its belief or, with `graph`, along the successors.
    `steps` defaults to the horizon, or without one to where the discount has fallen to a millionth.
    """
    plan = make_plan(model, policy, graph)
    episodes, steps = as_count(episodes, "episodes"), _episode_length(model, plan, steps)
    if episodes > _MOST_EPISODES:
        raise InputError(f"episodes must be at most {_MOST_EPISODES:,}, but is {episodes:,}")
    world = _World(model, np.random.default_rng(as_count(seed, "seed", least=0)))
    batch = max(1, _BATCH_CELLS // max(model.num_states, 16))
    gains = [_run(world, plan, min(batch, episodes - done), steps, graph) for done in range(0, episodes, batch)]
    returns = model.sign * np.concatenate(gains) + 0.0
    return Simulation(
        mean=float(returns.mean()),
        standard_error=float(returns.std(ddof=1)) / math.sqrt(episodes) if episodes > 1 else math.inf,
        claimed_value=model.sign * float((plan.at(0).vectors @ model.start).max()) + 0.0,
        episodes=episodes,
        steps=steps,
        returns=returns,
    )


def _episode_length(model: POMDP, plan: Plan, steps: int | None) -> int:
    if steps is not None:
        steps = as_count(steps, "steps")
        if plan.horizon is not None and steps > plan.horizon:
            raise InputError(f"steps is {steps}, but the policy ends after its horizon of {plan.horizon} steps")
        return steps
    if plan.horizon is not None:
        return plan.horizon
    if model.discount**_MOST_DEFAULT_STEPS > _NEGLIGIBLE_TAIL:
        raise InputError(f"at discount {model.discount} rewards do not fade, so give the number of steps of an episode")
    return math.ceil(math.log(_NEGLIGIBLE_TAIL) / math.log(model.discount)) if model.discount else 1


def _run(world: "_World", plan: Plan, episodes: int, steps: int, graph: bool) -> Floats:
    """The returns [episodes] in reward sign."""
    model, gains = world.model, world.model.gains
    terminal = plan.terminal_values if steps == plan.horizon else None
    tracks_beliefs = not graph or terminal is not None
    states, returns = world.start(episodes), np.zeros(episodes)
    beliefs = np.tile(model.start, (episodes, 1))
    nodes = best_vectors(plan.at(0).vectors, beliefs[:1])[0].repeat(episodes)
    for step in range(steps):
        stage = plan.at(step)
        if not graph:
            nodes, _ = best_vectors(stage.vectors, beliefs)
        actions = stage.actions[nodes]
        returns += model.discount**step * gains[actions, states]
        states, observations = world.step(states, actions)
        if graph and stage.successors is not None:
            nodes = stage.successors[nodes, observations]
        if tracks_beliefs:
            _update_beliefs(model, beliefs, actions, observations)
    if terminal is not None:
        returns += model.discount**steps * terminal[best_vectors(terminal, beliefs)[0], states]
    return returns


def _update_beliefs(model: POMDP, beliefs: Floats, actions: Ints, observations: Ints) -> None:
    """Eq. 1 in place, for beliefs [n, S] with actions [n] and observations [n]."""
    for action in np.flatnonzero(np.bincount(actions)):
        rows = np.flatnonzero(actions == action)
        likelihoods = model.observations[action].T[observations[rows]]
        after = model.transitions[action].advance(beliefs[rows]) * likelihoods
        # The true state's probability can underflow in a long episode; then the observation is all there is to go by.
        lost = ~after.any(1)
        after[lost] = likelihoods[lost]
        beliefs[rows] = after / after.sum(1, keepdims=True)


class _Rows:
    """Draws from many distributions that are given by their non-zero cells, sorted by row."""

    def __init__(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self.columns = columns
        self.first = np.searchsorted(rows, np.arange(rows[-1] + 2))
        self.edges = np.concatenate([[0.0], np.cumsum(values)])

    @classmethod
    def from_dense(cls, matrix: Floats) -> "_Rows":
        rows, columns = np.nonzero(matrix)
        return cls(rows, columns, matrix[rows, columns])

    def draw(self, rows: Ints, rng: np.random.Generator) -> Ints:
        first, end = self.first[rows], self.first[rows + 1]
        low, high = self.edges[first], self.edges[end]
        cells = np.searchsorted(self.edges, low + (high - low) * rng.random(len(rows)), side="right") - 1
        return self.columns[np.minimum(cells, end - 1)]


class _World:
    """Samples the model's hidden states and its observations."""

    def __init__(self, model: POMDP, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
        self.starts = _Rows.from_dense(model.start[None])
        self.sightings = _Rows.from_dense(model.observations.reshape(-1, model.num_observations))
        self.moves = _Rows(
            np.concatenate([action * model.num_states + moves.rows for action, moves in enumerate(model.transitions)]),
            np.concatenate([moves.columns for moves in model.transitions]),
            np.concatenate([moves.values for moves in model.transitions]),
        )

    def start(self, episodes: int) -> Ints:
        return self.starts.draw(np.zeros(episodes, np.int64), self.rng)

    def step(self, states: Ints, actions: Ints) -> tuple[Ints, Ints]:
        """The next states [n] and the observations [n]."""
        offsets = actions * self.model.num_states
        states = self.moves.draw(offsets + states, self.rng)
        return states, self.sightings.draw(offsets + states, self.rng)
