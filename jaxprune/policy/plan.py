"""The one form in which the agent and the simulator see whatever they are asked to run."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from jaxprune.arrays import Floats
from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.model.pomdp import POMDP, check_model
from jaxprune.policy.controller import start_value
from jaxprune.policy.solution import Solution
from jaxprune.policy.vectors import Policy, check_links, checked_policy

Runnable = Solution | Policy | Sequence[Policy]

_DOUBTFUL = 0.05  # of the range of the rewards


@dataclass(frozen=True, eq=False)
class Plan:
    """Checked stages, ordered as in `Solution.stages`."""

    stages: tuple[Policy, ...]
    horizon: int | None  # None: the one stage serves for ever
    terminal_values: Floats | None = None  # [L, S]

    def at(self, step: int) -> Policy:
        """The stage that decides after `step` steps have been taken."""
        return self.stages[-1 if self.horizon is None else -1 - step]


def make_plan(model: POMDP, policy: Runnable, graph: bool) -> Plan:
    """Check that `policy` fits `model`, and with `graph` that its links can be followed."""
    check_model(model)
    terminal = None
    if isinstance(policy, Solution):
        stages, terminal = policy.stages, policy.terminal_values
        horizon = None if policy.horizon is None else policy.iterations
    elif isinstance(policy, Policy):
        stages, horizon = (policy,), None
    elif isinstance(policy, Sequence) and policy and all(isinstance(stage, Policy) for stage in policy):
        stages, horizon = tuple(policy), len(policy)
    else:
        raise InputError(
            "policy must be a Solution, a Policy such as read_policy returns, or a list of Policy stages, "
            f"but is a {type(policy).__name__}"
        )
    names = [f"stage {number + 1}" for number in range(len(stages))] if len(stages) > 1 else ["the policy"]
    stages = tuple(checked_policy(model, stage, name) for stage, name in zip(stages, names, strict=True))
    if graph and horizon is None:
        check_links(stages[0], len(stages[0].vectors))
        if isinstance(policy, Policy):
            _warn_unless_closed(model, stages[0])
    elif graph:
        for stage, following, name in zip(stages[1:], stages, names[1:], strict=False):
            check_links(stage, len(following.vectors), name)
    return Plan(stages, horizon, terminal)


def _warn_unless_closed(model: POMDP, policy: Policy) -> None:
    """A .pg file does not say which vectors it numbers, but the wrong ones make a graph that misses its value."""
    if model.discount < 1:
        claimed, worth = float((policy.vectors @ model.start).max()), start_value(model, policy)
        if abs(claimed - worth) <= _DOUBTFUL * (model.rewards.max() - model.rewards.min()) + 1e-6 * abs(claimed):
            return
        doubt = f"the graph is worth {model.sign * worth:.6g}, but its vectors claim {model.sign * claimed:.6g}"
    else:
        doubt = "at discount 1 a policy has a horizon"
    warnings.warn(
        f"{doubt}. If this is one stage of a finite horizon, its successors number the next stage and not itself: "
        "give all the stages, or act on the vectors",
        JaxpruneWarning,
        stacklevel=4,
    )
