"""The public entry to value iteration."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, as_count, as_floats, as_nonnegative
from jaxprune.atomic import FilePath
from jaxprune.errors import InputError
from jaxprune.limits import Limits
from jaxprune.model.dynamics import Dynamics
from jaxprune.model.pomdp import POMDP, check_model
from jaxprune.policy.controller import close_controller
from jaxprune.policy.records import Progress
from jaxprune.policy.vectors import Policy
from jaxprune.pruning.context import Context
from jaxprune.solvers.advice import advise
from jaxprune.solvers.exact.backup import Hints, backup
from jaxprune.solvers.exact.run import Request
from jaxprune.solvers.exact.value_iteration import Solver
from jaxprune.solvers.solution import Solution

_DEFAULT_TOLERANCE = 1e-6  # of the largest reward
_LARGEST_VALUE = 1e300


def solve(
    model: POMDP,
    *,
    horizon: int | None = None,
    epsilon: float = 0.0,
    tolerance: float | None = None,
    method: str = "auto",
    terminal_values: Any = None,
    accelerate: bool = True,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    checkpoint: FilePath | None = None,
    progress: Callable[[Progress], object] | None = None,
    devices: Any = None,
) -> Solution:
    """The value function for `horizon` steps or, without one, within `tolerance` of the optimum.

    `epsilon` is the value that one pruning step may lose. `terminal_values` [S] or [K, S], in reward sign, is where
    the backups start. `accelerate=False` leaves out the point-based backups between exact ones.
    A limit or Ctrl-C raises nothing: the last complete iteration comes back, with the reason in `status`.
    """
    limits = Limits(time_limit, memory_limit)
    request = _request(model, horizon, epsilon, tolerance, terminal_values, accelerate)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of one argument, but is {progress!r}")
    dynamics = Dynamics(model, limits)
    _check_bounded(request, dynamics)
    store = None
    if checkpoint is not None:
        from jaxprune.solvers.exact.checkpoint import Checkpoint

        store = Checkpoint(checkpoint, request)
    with Context(method, devices, limits) as context:
        solver = Solver(request, dynamics, context, store, progress)
        status = solver.finish()
    run, stages = solver.run, solver.run.stages
    if run.source is not None:
        with context.tally.timing("controller"):
            stages = (close_controller(model, stages[-1], run.source),)
    return Solution(
        model=model,
        stages=stages,
        horizon=request.horizon,
        epsilon=request.epsilon,
        tolerance=request.tolerance,
        error_bound=run.error_bound,
        iterations=len(run.history),
        status=status,
        stats=context.tally.stats(),
        history=run.history,
        seconds=limits.seconds,
        advice=advise(request, dynamics, run, status, store is not None),
        resumed_from=solver.resumed_from,
        terminal_values=request.terminal_values,
    )


def value_iteration(
    model: POMDP,
    *,
    epsilon: float = 0.0,
    terminal_values: Any = None,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
) -> Iterator[Policy]:
    """The stages of plain value iteration, without end. A limit raises `Stopped`."""
    epsilon, limits = as_nonnegative(epsilon, "epsilon"), Limits(time_limit, memory_limit)
    dynamics = Dynamics(model, limits)
    vectors = np.zeros((1, model.num_states)) if terminal_values is None else as_value_function(model, terminal_values)
    hints: Hints = {}
    with Context(limits=limits) as context:
        while True:
            policy = backup(dynamics, vectors, epsilon, context, hints).policy
            vectors = policy.vectors
            yield policy


def as_value_function(model: POMDP, values: Any, name: str = "the terminal values") -> Floats:
    """Vectors [K, S] from one vector, several, a `Policy` or a `Solution`."""
    values = getattr(values, "vectors", values)
    try:
        single = np.ndim(values) == 1
    except ValueError:
        single = False  # ragged, which the next line explains
    vectors = as_floats([values] if single else values, name, "vector state").copy()
    if not len(vectors) or vectors.shape[1] != model.num_states:
        raise InputError(
            f"{name} must be vectors with one entry for each of the model's {model.num_states} states, "
            f"but there are {len(vectors)} with {vectors.shape[1]} entries"
        )
    return vectors


def _request(
    model: POMDP, horizon: Any, epsilon: Any, tolerance: Any, terminal_values: Any, accelerate: bool
) -> Request:
    check_model(model)
    epsilon = as_nonnegative(epsilon, "epsilon")
    terminal = None if terminal_values is None else as_value_function(model, terminal_values)
    if tolerance is not None and not as_nonnegative(tolerance, "tolerance"):
        raise InputError("tolerance must be above zero: value iteration only approaches the optimum")
    if horizon is not None:  # a finite horizon runs all its backups, whatever the tolerance
        return Request(model, as_count(horizon, "horizon"), epsilon, None, terminal, False)
    if tolerance is None:
        tolerance = _DEFAULT_TOLERANCE * (float(np.abs(model.rewards).max()) or 1.0)
    return Request(model, None, epsilon, float(tolerance), terminal, bool(accelerate))


def _check_bounded(request: Request, dynamics: Dynamics) -> None:
    discount = request.model.discount
    if request.horizon is None and (discount >= 1 or dynamics.contraction >= 1):
        rows = "" if discount >= 1 else f" and rows that sum to {dynamics.contraction / discount:.9g}"
        raise InputError(
            f"with discount {discount:.9g}{rows}, values need not converge: give a horizon or a lower discount"
        )
    steps = min(request.horizon or np.inf, 1 / (1 - dynamics.contraction) if dynamics.contraction < 1 else np.inf)
    terminal = 0.0 if request.terminal_values is None else float(np.abs(request.terminal_values).max())
    if float(np.abs(dynamics.gains).max()) * steps + terminal > _LARGEST_VALUE:
        raise InputError(f"values could exceed {_LARGEST_VALUE:g} and overflow: scale the rewards down")
