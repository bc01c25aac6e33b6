"""Monte Carlo estimates of a policy's return, many episodes at once."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaxprune.arrays import Floats, Ints, as_count
from jaxprune.bellman.chain import absorbing_states
from jaxprune.errors import InputError
from jaxprune.policy.running.beliefs import DenseBeliefs, SparseBeliefs, choose_beliefs
from jaxprune.policy.running.plan import Models, Plan, Runnable, make_plan
from jaxprune.policy.running.sampling import Sampler
from jaxprune.policy.vectors import best_at_start

MOST_EPISODES = 10**8
MOST_STEPS = 10**7  # of one episode
MOST_DECISIONS = 10**10  # episodes times steps
MOST_RECORDED = 2 * 10**7  # the same with trajectories, which take 40 bytes for each

_NEGLIGIBLE_TAIL = 1e-6  # by default an endless episode is cut where the discount has fallen to this
_MOST_DEFAULT_STEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Trajectories:
    """What happened at each step of each episode, as indices."""

    states: Ints  # [episodes, steps + 1] before each action, and after the last
    nodes: Ints  # [episodes, steps] the vector, or the controller's node, that decided
    actions: Ints  # [episodes, steps]
    observations: Ints  # [episodes, steps] that followed the action
    rewards: Floats  # [episodes, steps] undiscounted; for a cost model they are costs


@dataclass(frozen=True)
class Simulation:
    """Discounted returns from the start belief. For a cost model they are costs."""

    mean: float
    standard_error: float  # of the mean; infinite for a single episode, or if a forbidden action was taken
    claimed_value: float  # what the policy's vectors promise at the start belief
    episodes: int
    steps: int
    returns: Floats = field(repr=False, compare=False)  # [episodes]
    trajectories: Trajectories | None = field(default=None, repr=False, compare=False)


def simulate(
    model: Models,
    policy: Runnable,
    *,
    episodes: int = 1000,
    steps: int | None = None,
    seed: int = 0,
    graph: bool = False,
    trajectories: bool = False,
) -> Simulation:
    """Run `policy` (a Solution, a Controller, a Policy, or a list of stages from one step to go upwards) in `model`.

    Each episode acts as `Agent` does: on the best vector at its belief or, with `graph`, along the successors.
    `steps` defaults to the horizon, or without one to where the discount has fallen to a millionth. `model` may be a
    list with one for each step. There may be 1e8 episodes, 1e7 steps in each and 1e10 in all, or 2e7 in all if
    `trajectories` are to be returned.
    """
    plan = make_plan(model, policy, graph)
    episodes, steps = as_count(episodes, "episodes"), _episode_length(plan, steps)
    _check_size(episodes, steps, trajectories)
    first, sampler = plan.models[0], Sampler(as_count(seed, "seed", least=0))
    record = _blank(episodes, steps) if trajectories else None
    batches = _Batches(plan, steps, graph or plan.drawn is not None, sampler, record)
    gains = [batches.run(slice(done, min(done + batches.size, episodes))) for done in range(0, episodes, batches.size)]
    returns = first.sign * np.concatenate(gains) + 0.0
    has_spread = episodes > 1 and np.isfinite(returns).all()
    return Simulation(
        mean=float(returns.mean()),
        standard_error=float(returns.std(ddof=1)) / math.sqrt(episodes) if has_spread else math.inf,
        claimed_value=first.sign * batches.claimed + 0.0,
        episodes=episodes,
        steps=steps,
        returns=returns,
        trajectories=record,
    )


def _episode_length(plan: Plan, steps: int | None) -> int:
    if steps is not None:
        steps = as_count(steps, "steps")
        if plan.horizon is not None and steps > plan.horizon:
            raise InputError(f"steps is {steps}, but the policy ends after its horizon of {plan.horizon} steps")
        return steps
    if plan.horizon is not None:
        return plan.horizon
    discount = plan.models[0].discount
    if discount**_MOST_DEFAULT_STEPS > _NEGLIGIBLE_TAIL:
        raise InputError(f"at discount {discount} rewards do not fade, so give the number of steps of an episode")
    return math.ceil(math.log(_NEGLIGIBLE_TAIL) / math.log(discount)) if discount else 1


def _check_size(episodes: int, steps: int, recorded: bool) -> None:
    for name, found, most in [
        ("episodes", episodes, MOST_EPISODES),
        ("steps", steps, MOST_STEPS),
        ("episodes times steps", episodes * steps, MOST_DECISIONS),
        ("with trajectories, episodes times steps", episodes * steps * recorded, MOST_RECORDED),
    ]:
        if found > most:
            sizes = f" ({episodes:,} episodes of {steps:,} steps)" if "times" in name else ""
            raise InputError(f"{name} must be at most {most:,}, but is {found:,}{sizes}")


def _blank(episodes: int, steps: int) -> Trajectories:
    nodes, actions, observations = np.zeros((3, episodes, steps), np.int64)
    return Trajectories(np.zeros((episodes, steps + 1), np.int64), nodes, actions, observations, np.zeros(nodes.shape))


class _Batches:
    """Runs the episodes, `size` at a time."""

    def __init__(self, plan: Plan, steps: int, graph: bool, sampler: Sampler, record: Trajectories | None) -> None:
        self._plan, self._steps, self._graph, self._sampler, self._record = plan, steps, graph, sampler, record
        first = plan.models[0]
        self._terminal = plan.terminal if steps == plan.horizon else None
        self._form, self.size = choose_beliefs(plan.models)
        self._tracks_beliefs = not graph or self._terminal is not None
        if not self._tracks_beliefs:
            self.size = max(self.size, 1 << 12)
        self._first_nodes, self.claimed = best_at_start(first, plan.at(0))
        self._start_of = np.zeros(first.num_states, np.int64)
        for number, start in enumerate(first.starts):
            self._start_of[start.states] = number
        needs_every_belief = record is not None or self._terminal is not None or len(plan.models) > 1
        self._is_over = np.zeros(first.num_states, bool) if needs_every_belief else absorbing_states(first)

    def run(self, episodes: slice) -> Floats:
        """The returns [episodes] in reward sign."""
        plan, sampler = self._plan, self._sampler
        states = sampler.start(plan.models[0], episodes.stop - episodes.start)
        nodes, returns, weight = self._first_nodes[self._start_of[states]], np.zeros(len(states)), 1.0
        beliefs: DenseBeliefs | SparseBeliefs | None = None
        if self._tracks_beliefs:
            beliefs = self._form(plan.models[0], self._start_of[states])
        going = np.arange(len(states))
        for step in range(self._steps):
            model, stage = plan.model_at(step), plan.at(step)
            if beliefs is not None and not self._graph:
                nodes = np.zeros_like(nodes)
                nodes[going] = beliefs.best(stage, going)
            choices = nodes if plan.drawn is None else sampler.choices(plan.drawn, nodes)
            actions = (stage.actions if plan.drawn is None else plan.drawn.choices.columns)[choices]
            gains = model.gains[actions, states]
            returns += _discounted(gains, weight)
            before, (states, observations) = states, sampler.step(model, states, actions)
            if (record := self._record) is not None:
                record.states[episodes, step], record.states[episodes, step + 1] = before, states
                record.nodes[episodes, step], record.actions[episodes, step] = nodes, actions
                record.observations[episodes, step], record.rewards[episodes, step] = observations, model.sign * gains
            if plan.drawn is not None:
                nodes = sampler.targets(plan.drawn, choices, observations)
            elif self._graph and stage.successors is not None:
                nodes = stage.successors[nodes, observations]
            if beliefs is not None:
                going = going[~self._is_over[states[going]]]
                beliefs.update(model, going, actions[going], observations[going])
            weight *= model.discount
        if self._terminal is not None and beliefs is not None:
            returns += _discounted(self._terminal.vectors[beliefs.best(self._terminal, going), states], weight)
        return returns


def _discounted(gains: Floats, weight: float) -> Floats:
    return weight * gains if weight else np.where(np.isneginf(gains), gains, 0.0)
