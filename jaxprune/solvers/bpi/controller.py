"""The public entry to bounded policy iteration, and its result as users hold it."""

from collections.abc import Callable
from typing import Any

from jaxprune.arrays import as_count
from jaxprune.atomic import FilePath
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.errors import InputError, until_stopped
from jaxprune.model.pomdp import POMDP, check_model
from jaxprune.policy import stochastic
from jaxprune.policy.running.agent import Agent
from jaxprune.policy.stochastic import Improvement
from jaxprune.runtime.context import Context
from jaxprune.runtime.limits import Limits
from jaxprune.solvers.bpi.iteration import PolicyIteration
from jaxprune.solvers.bpi.problem import Problem

_LARGEST_VALUE = 1e140  # the linear solver squares it


class Controller(stochastic.Controller):
    __doc__ = stochastic.Controller.__doc__

    def agent(self, belief: Any = None, *, visible: str | int | None = None, seed: int = 0) -> Agent:
        """An agent that runs this controller from its best node at `belief`, with random draws from `seed`."""
        return Agent(self.model, self, belief, visible=visible, seed=seed)

    def save(self, path: FilePath) -> None:
        """Write the controller and its model to one file, which `load_controller` reads."""
        from jaxprune.formats.saved.controller import write_controller

        write_controller(self, path)

    def _repr_html_(self) -> str:
        from jaxprune.report.summary import notebook_html

        return notebook_html(self)


def load_controller(path: FilePath) -> Controller:
    """Read a file written by `Controller.save`."""
    from jaxprune.formats.saved.controller import read_controller

    return read_controller(path, Controller)


def bounded_policy_iteration(
    model: POMDP,
    *,
    nodes: int,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    method: str = "auto",
    progress: Callable[[Improvement], object] | None = None,
    devices: Any = None,
) -> Controller:
    """A stochastic controller with at most `nodes` nodes, as good at the start belief as local search can make it.

    `method` says how each node's LP is solved: "lark" is the full LP, and the others generate its variables and
    constraints. `progress` is called after each step that changed the controller.
    A limit or Ctrl-C raises nothing: the best controller so far comes back, with the reason in `status`.
    """
    limits, nodes = Limits(time_limit, memory_limit), as_count(nodes, "nodes")
    check_model(model)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of one argument, but is {progress!r}")
    dynamics = Dynamics(model, limits)
    if model.discount >= 1 or dynamics.contraction >= 1:
        raise InputError(
            f"a controller runs for ever, so at discount {model.discount:.9g} its value need not be finite: "
            "give a lower discount"
        )
    if abs(model.finite_rewards).max() / (1 - dynamics.contraction) > _LARGEST_VALUE:
        raise InputError(f"values could exceed {_LARGEST_VALUE:g} and overflow: scale the rewards down, or use -inf")
    with Context(method, devices, limits) as context:
        iteration = PolicyIteration(Problem(dynamics, context), nodes, progress)
        status = until_stopped(iteration.run)
    graph, vectors, *_ = iteration.best
    return Controller(model, graph, vectors, status, context.tally.stats(), tuple(iteration.history), limits.seconds)
