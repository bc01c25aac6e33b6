"""Monte Carlo estimates of a policy's return, many episodes at once."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask, as_count
from jaxprune.bellman.chain import leading_to
from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.policy.mixture import Mixture
from jaxprune.policy.running.episodes import Episodes, SimulationProgress
from jaxprune.policy.running.episodes import Trajectories as Trajectories
from jaxprune.policy.running.limits import RememberedLimits
from jaxprune.policy.running.plan import Models, Plan, Runnable, make_plans
from jaxprune.policy.running.sampling import Sampler
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import best_at_start
from jaxprune.progress import progress_line
from jaxprune.wording import count, duration

MOST_EPISODES = 10**8
MOST_STEPS = 10**7  # of one episode
MOST_DECISIONS = 10**10  # episodes times steps
MOST_RECORDED = 2 * 10**7  # the same with trajectories, which take 40 bytes for each

_NEGLIGIBLE_TAIL = 1e-6  # by default an endless episode is cut where the discount has fallen to this
_MOST_DEFAULT_STEPS = 1_000_000
_STEPS_TO_END = 10_000  # by default, of an episode with neither a discount nor a horizon


@dataclass(frozen=True)
class Simulation:
    """Discounted returns from the start belief. For a cost model they are costs."""

    mean: float
    standard_error: float  # of the mean; infinite for a single episode, or if a forbidden action was taken
    claimed_value: float  # what the policy's vectors promise at the start belief; NaN if it has none
    episodes: int
    steps: int
    returns: Floats = field(repr=False, compare=False)  # [episodes]
    trajectories: Trajectories | None = field(default=None, repr=False, compare=False)
    horizon: int | None = None  # of the policy
    status: str = "finished"  # or `time_limit`
    unfinished: int = 0  # episodes that the time limit cut short, or that could still earn with no discount or horizon


def simulate(
    model: Models,
    policy: Runnable,
    *,
    episodes: int = 1000,
    steps: int | None = None,
    seed: int = 0,
    graph: bool = False,
    trajectories: bool = False,
    time_limit: float | None = None,
    progress: Callable[[SimulationProgress], object] | bool | None = None,
) -> Simulation:
    """Run `policy`, in any form that `evaluate` takes, in `model`, which may be a list with one for each step.

    Each episode acts as `Agent` does: on the best vector at its belief or, with `graph`, along the successors.
    `steps` defaults to the horizon, or to where the discount has fallen to a millionth; with neither, episodes run
    until they have ended, for 10,000 steps at most. There may be 1e8 episodes, 1e7 steps in each and 1e10 in all, or
    2e7 in all if `trajectories` are to be returned. A `time_limit` makes the episodes fewer, and shorter only if it
    must. `progress` is a function, or True for a line that shows it.
    """
    limits, (plans, weights) = RememberedLimits(time_limit), make_plans(model, policy, bool(graph))
    first, episodes = plans[0].models[0], as_count(episodes, "episodes")
    ended = None
    if plans[0].horizon is None and first.discount == 1 and not (trajectories and steps is not None):
        ended = ~leading_to(first, (first.finite_rewards != 0).any(0))  # nothing more can be earned there
        ended = (
            ended if ended.any() or (isinstance(policy, Solution | Mixture) and policy.model.discount == 1) else None
        )
    is_stated = steps is not None
    steps = _episode_length(plans[0], steps, ended, (MOST_RECORDED if trajectories else MOST_DECISIONS) // episodes)
    _check_size(episodes, steps, trajectories)
    runs = Episodes(plans, weights, steps, ended, Sampler(as_count(seed, "seed", least=0)))
    record = _blank(episodes, steps) if trajectories else None
    with progress_line(lambda now: f"simulating  {now.fraction:.0%}  {duration(now.seconds)}", progress) as line:
        report = line or (lambda _: None)
        batches = runs.run(episodes, record, limits, math.inf if time_limit is None else time_limit, report)
    returns = first.sign * np.concatenate([batch.returns for batch in batches]) + 0.0
    unfinished, is_cut_short = sum(batch.unfinished for batch in batches), batches[0].is_cut_short
    if is_cut_short or not is_stated:
        steps = max(int(batch.lengths.max()) for batch in batches)
        if unfinished:
            remedy = "a longer time limit" if is_cut_short else "more steps"
            warnings.warn(
                f"{unfinished:,} of {count(len(returns), 'episode')} had not ended after {count(steps, 'step')}, and "
                f"count only what they had earned by then: give {remedy}",
                JaxpruneWarning,
                stacklevel=2,
            )
    has_spread = len(returns) > 1 and np.isfinite(returns).all()
    return Simulation(
        mean=float(returns.mean()),
        standard_error=float(returns.std(ddof=1)) / math.sqrt(len(returns)) if has_spread else math.inf,
        claimed_value=policy.value if isinstance(policy, Mixture) else _claim(plans[0]),
        episodes=len(returns),
        steps=steps,
        returns=returns,
        trajectories=record and _cut(record, np.concatenate([batch.lengths for batch in batches]), steps),
        horizon=plans[0].horizon,
        status="time_limit" if is_cut_short or len(returns) < episodes else "finished",
        unfinished=unfinished,
    )


def _claim(plan: Plan) -> float:
    model = plan.models[0]
    return model.sign * best_at_start(model, plan.at(0))[1] + 0.0 if plan.has_values else math.nan


def _episode_length(plan: Plan, steps: int | None, ended: Mask | None, room: int) -> int:
    if steps is not None:
        steps = as_count(steps, "steps")
        if plan.horizon is not None and steps > plan.horizon:
            raise InputError(f"steps is {steps}, but the policy ends after its horizon of {plan.horizon} steps")
        return steps
    if plan.horizon is not None:
        return plan.horizon
    if ended is not None:
        return max(1, min(_STEPS_TO_END, room))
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


def _cut(record: Trajectories, lengths: Ints, steps: int) -> Trajectories:
    """The first episodes, of `lengths` [n], for so many steps. One that has ended repeats its last step, unpaid."""
    if len(lengths) == len(record.actions) and (lengths == record.actions.shape[1]).all():
        return record
    rows, columns = np.arange(len(lengths))[:, None], np.minimum(np.arange(steps + 1), lengths[:, None])
    last = np.minimum(columns[:, :-1], lengths[:, None] - 1)
    nodes, actions, seen = [table[rows, last] for table in (record.nodes, record.actions, record.observations)]
    return Trajectories(record.states[rows, columns], nodes, actions, seen, record.rewards[: len(lengths), :steps])
