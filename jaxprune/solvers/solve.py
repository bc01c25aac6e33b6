"""The public entry to the solvers."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any

from jaxprune.atomic import FilePath
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.errors import JaxpruneWarning
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import backup_context
from jaxprune.policy.records import Progress
from jaxprune.progress import check_progress
from jaxprune.runtime.context import Context
from jaxprune.runtime.limits import Limits
from jaxprune.solvers.monitor import Monitor
from jaxprune.solvers.outcome import solution_of
from jaxprune.solvers.portfolio import Portfolio
from jaxprune.solvers.request import check_bounded, checked_request, warm_started
from jaxprune.solvers.solution import Solution
from jaxprune.solvers.turns import TimeShare
from jaxprune.wording import count


def solve(
    model: POMDP | Sequence[POMDP],
    *,
    horizon: int | None = None,
    scope: str = "all",
    epsilon: float = 0.0,
    tolerance: float | None = None,
    method: str = "auto",
    algorithm: str = "incremental",
    terminal_values: Any = None,
    accelerate: bool = True,
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    checkpoint: FilePath | None = None,
    progress: Callable[[Progress], object] | bool | None = None,
    devices: Any = None,
    reraise: bool = False,
    warm_start: Solution | None = None,
) -> Solution:
    """The best policy for `horizon` steps or, without one, within `tolerance` of the optimum.

    A list has one model for each step, first to last. `scope="start"` asks only about the start belief, which is what
    large models allow. `epsilon` is the value that one pruning step may lose. `terminal_values` [S] or [K, S], in
    reward sign, is where the backups start. `accelerate=False` allows neither point-based backups between the exact
    ones nor the search when those grow dear. `progress` is a function, or True for a bar.
    A limit or Ctrl-C raises nothing: the best answer so far comes back, with its bounds and the reason in `status`.
    With `reraise`, Ctrl-C saves the checkpoint and then raises `KeyboardInterrupt`, so that it ends a loop of solves.
    A search begins from the policy and the beliefs of `warm_start`, a similar solution, and proves all afresh.
    """
    limits = Limits(time_limit, memory_limit)
    request = checked_request(model, horizon, epsilon, tolerance, terminal_values, accelerate, scope, algorithm)
    check_progress(progress)
    if warm_start is not None:
        request = warm_started(request, warm_start)
    by_model = {each: Dynamics(each, limits) for each in request.distinct_models}
    for each in by_model.values():
        check_bounded(request, each)
    store = None
    if checkpoint is not None:
        from jaxprune.solvers.checkpoint import Checkpoint

        store = Checkpoint(checkpoint, request)
    with ExitStack() as stack:
        if progress is True:
            from jaxprune.solvers.bar import ProgressBar

            progress = stack.enter_context(closing(ProgressBar(request.horizon)))
        options: dict[str, Any] = {"method": method, "devices": devices, "limits": limits}
        context = stack.enter_context(backup_context(request.distinct_models, [request.terminal_values], **options))
        # The processes of a cluster must keep in step, so they stay with the exact backups that they share.
        takes_turns = request.accelerate and request.scope == "all" and not context.runtime.team
        share = TimeShare(request, time_limit, stack.enter_context(Context(**options))) if takes_turns else None
        portfolio = Portfolio(request, by_model, context, Monitor(request.model, limits, progress or None), share)
        portfolio.begin(store)
        status = portfolio.run()
    if reraise and status == "interrupted":
        raise KeyboardInterrupt
    solution = solution_of(portfolio, status)
    if solution.horizon is not None and solution.iterations < solution.horizon:
        warnings.warn(
            f"the solve stopped early ({status.replace('_', ' ')}), so its value, bounds and policy cover only "
            f'{solution.iterations:,} of {count(solution.horizon, "step")}. The algorithm "search" covers them all',
            JaxpruneWarning,
            stacklevel=2,
        )
    return solution
