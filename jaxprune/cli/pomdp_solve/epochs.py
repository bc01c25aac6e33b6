"""Plain value iteration that prints and writes what pomdp-solve does."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from jaxprune import __version__
from jaxprune.arrays import Floats, Ints
from jaxprune.atomic import all_or_nothing
from jaxprune.bellman.dynamics import Dynamics
from jaxprune.bellman.exact.backup import Hints, backup
from jaxprune.cli import console, policy_files, process
from jaxprune.cli.pomdp_solve.outputs import Outputs
from jaxprune.cli.pomdp_solve.precision import Precision
from jaxprune.cli.pomdp_solve.stopping import change_at, epoch_error, is_converged
from jaxprune.cli.pomdp_solve.undiscounted import Watch, check_may_converge
from jaxprune.errors import STOPS, until_stopped
from jaxprune.formats import read_model, read_vectors, sizes
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import backup_context
from jaxprune.policy.controller import close_controller
from jaxprune.policy.vectors import Policy
from jaxprune.runtime.context import Context
from jaxprune.runtime.limits import Limits
from jaxprune.signals import uninterrupted
from jaxprune.solvers.grid import grid_stages, pruned_stage, value_of_worst_case

_RULE = "+" * 40


@dataclass(frozen=True)
class _Epoch:
    """A complete epoch, sorted as pomdp-solve sorts it."""

    number: int
    policy: Policy  # its successors number the vectors of `previous`
    previous: Policy
    ranks: Ints  # [K] the place in `policy` of each vector, in the order that the backup gave


def run_epochs(flags: Namespace, for_r: bool) -> int:
    with sizes.within_memory(flags.memory_limit or None):
        model = read_model(flags.pomdp, discount=flags.discount)
        terminal_values = read_vectors(flags.terminal_values, model=model) if flags.terminal_values else None
    outputs = Outputs(model, flags, for_r)
    with ExitStack() as stack:
        limits = Limits(flags.time_limit or None, flags.memory_limit or None)
        context = stack.enter_context(backup_context([model], [terminal_values], limits=limits))
        run = _Run(model, flags, terminal_values, outputs, context, for_r)
        report = stack.enter_context(open(flags.stdout, "w", encoding="utf-8")) if flags.stdout else sys.stdout
        status = run.to_the_end(report)
    if status == "unsettled":
        return process.LIMIT_REACHED
    # POMDPSolve.jl throws on any status but 0.
    return process.FINISHED if for_r and status == "time_limit" else process.exit_status(status)


class _Run:
    def __init__(
        self, model: POMDP, flags: Namespace, terminal: Floats | None, outputs: Outputs, context: Context, for_r: bool
    ) -> None:
        self._model, self._flags, self._outputs, self._context, self._for_r = model, flags, outputs, context, for_r
        is_free = flags.method == "grid" and terminal is None and flags.horizon is None  # to begin anywhere
        self._floor = value_of_worst_case(model) if is_free else None
        vectors = np.full((1, model.num_states), self._floor or 0.0) if terminal is None else terminal
        start = Policy(vectors, np.zeros(len(vectors), np.int64))
        self._epoch = _Epoch(0, start, start, np.arange(len(vectors)))
        self._watch = None
        if model.discount == 1 and not (flags.horizon or flags.time_limit):
            check_may_converge(model)
            self._watch = Watch(model, vectors)
        self._precision = Precision(flags)
        self._grid: Floats | None = None
        self._report: TextIO | None = None
        self._began = time.perf_counter()

    def to_the_end(self, report: TextIO) -> str:
        """Run the epochs, write the last complete one, and return the status."""
        self._report = report
        with self._outputs.transaction():
            if (status := until_stopped(self._epochs)) in STOPS:
                self._print("")
            with uninterrupted():
                self._write(status)
        if self._epoch.number:
            self._print(_RULE, "Solution found.  See file:")
            self._print(*(f"\t{console.printable(name)}" for name in policy_files.pair(self._outputs.prefix)), _RULE)
            self._print(f"Ran {console.place(self._context.tally.stats())}.", *_timings())
        return status

    def _epochs(self) -> str:
        stages = self._begin()
        while not (status := self._next_epoch(stages)):
            pass
        return status

    def _begin(self) -> Iterator[Policy]:
        model, flags, context, vectors = self._model, self._flags, self._context, self._epoch.policy.vectors
        dynamics = Dynamics(model, context.limits)
        opening = [f"jaxprune {__version__}, with pomdp-solve's command line"]
        if flags.method == "grid":
            from jaxprune.cli.pomdp_solve.grids import grid_of

            self._grid = grid_of(model, flags, context)
            self._outputs.write_grid(self._grid)
            opening.append(f"[Grid has {len(self._grid)} points.]")
        self._print(*opening, f"[Initial policy has {len(vectors)} vectors.]", _RULE, *self._precision.opening())
        if self._grid is not None:
            return grid_stages(dynamics, vectors, self._grid, self._floor is not None, self._grid_epsilon, context)
        return self._exact_stages(dynamics, vectors)

    def _exact_stages(self, dynamics: Dynamics, vectors: Floats) -> Iterator[Policy]:
        algorithm, hints = "witness" if self._flags.method == "witness" else "incremental", Hints()
        while True:
            backed = backup(dynamics, vectors, self._precision.of_each_step, self._context, hints, algorithm)
            stage = pruned_stage(Policy(*backed[:3]), self._precision.of_the_result, self._context)
            vectors = stage.vectors
            yield stage

    def _grid_epsilon(self) -> float:
        return max(self._precision.of_each_step, self._precision.of_the_result)

    def _next_epoch(self, stages: Iterator[Policy]) -> str | None:
        """Run one epoch. Returns the status if it is the last."""
        flags, discount, began = self._flags, self._model.discount, time.perf_counter()
        console.write(f"Epoch: {self._epoch.number + 1}...", self._report)
        self._context.limits.check()
        epoch = _following(self._epoch, next(stages))
        with uninterrupted() if flags.save_all else nullcontext():
            self._outputs.write_epoch(epoch.policy, epoch.number)
            self._epoch = epoch
        new, old = epoch.policy.vectors, epoch.previous.vectors
        if self._grid is None:
            error = epoch_error(flags.stop_criteria, new, old, flags.stop_delta)
        else:
            error = change_at(self._grid, new, old)
        now = time.perf_counter()
        self._print(f"{len(new)} vectors in {now - began:.2f} secs. ({now - self._began:.2f} total) (err={error:.2e})")
        if is_converged(error, flags.stop_delta, discount):
            return "converged"
        if epoch.number != flags.horizon:
            self._print(*self._precision.after_epoch(len(new)))
        if self._watch:
            return self._watch.status(epoch.number, new, old)
        if flags.horizon is None and discount**epoch.number < sys.float_info.epsilon:
            return "epsilon_limit"
        return "horizon" if epoch.number == flags.horizon else None

    def _write(self, status: str) -> None:
        epoch, horizon = self._epoch, self._flags.horizon
        if epoch.number:
            closes = status == "converged" or horizon is None
            policy = close_controller(self._model, epoch.policy, epoch.previous.vectors) if closes else epoch.policy
            with all_or_nothing():
                if self._for_r and closes and epoch.number != horizon:  # R takes such an epoch for a controller
                    self._outputs.write_epoch(policy, epoch.number)
                self._outputs.write_result(policy, epoch.previous, epoch.number)
        kept = f"the files hold epoch {epoch.number}" if epoch.number else "no epoch ended, so no policy is written"
        if status == "epsilon_limit":
            console.warn(
                f"stopped after epoch {epoch.number} without meeting -stop_delta: what still changes is rounding and "
                "the loss that the method allows, and more epochs would not remove it"
            )
        elif status == "unsettled":
            console.note(f"with discount 1 the values are not settling: {kept}. Give -horizon, or a lower -discount")
        elif status in STOPS:
            remedy = "A smaller -fg_points" if self._flags.method == "grid" else "A larger -epsilon"
            console.note(f"stopped early ({status.replace('_', ' ')}): {kept}. {remedy} makes epochs smaller")

    def _print(self, *lines: str) -> None:
        console.write("".join(f"{line}\n" for line in lines), self._report)


def _following(epoch: _Epoch, stage: Policy) -> _Epoch:
    """The epoch of `stage`, whose successors number the vectors of `epoch` as they were before sorting."""
    assert stage.successors is not None
    order = np.lexsort(stage.vectors.T[::-1])
    policy = Policy(stage.vectors[order], stage.actions[order], epoch.ranks[stage.successors[order]])
    return _Epoch(epoch.number + 1, policy, epoch.policy, np.argsort(order))


def _timings() -> list[str]:
    used = os.times()
    totals = {"User time": used.user, "System time": used.system, "Total execution time": used.user + used.system}
    return [
        f"{label} = {seconds // 3600:.0f} hrs., {seconds % 3600 // 60:.0f} mins, {seconds % 60:.2f} secs. "
        f"(= {seconds:.2f} secs)"
        for label, seconds in totals.items()
    ]
