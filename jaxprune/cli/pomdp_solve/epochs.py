"""Plain value iteration that prints and writes what pomdp-solve does."""

import os
import sys
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from jaxprune import __version__
from jaxprune.arrays import Floats, Ints
from jaxprune.cli import console, policy_files, process
from jaxprune.cli.destinations import check_destinations
from jaxprune.cli.inputs import read_terminal_values
from jaxprune.cli.pomdp_solve.stopping import epoch_error, is_converged
from jaxprune.errors import InputError, Stopped
from jaxprune.formats import read_model, write_policy
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.controller import close_controller
from jaxprune.policy.vectors import Policy
from jaxprune.signals import uninterrupted
from jaxprune.solvers.solve import value_iteration

_EXACT_UP_TO = 1e-9  # pomdp-solve's default -epsilon, which its users mean as exact
_RULE = "+" * 40


@dataclass(frozen=True)
class _Epoch:
    """A complete epoch, sorted as pomdp-solve sorts it."""

    number: int
    policy: Policy  # its successors number the vectors of `previous`
    previous: Policy
    ranks: Ints  # [K] the place in `policy` of each vector, in the order that the backup gave


def run_epochs(flags: Namespace) -> int:
    model = read_model(flags.pomdp, discount=flags.discount)
    if model.discount == 1 and not (flags.horizon or flags.time_limit):
        raise InputError("with discount 1 the values may never converge: give -horizon (the run can still end sooner)")
    terminal_values = read_terminal_values(flags.terminal_values, model)
    prefix = flags.o or _default_prefix(flags.pomdp)
    _check_outputs(flags, prefix)
    with ExitStack() as stack:
        report = stack.enter_context(open(flags.stdout, "w", encoding="utf-8")) if flags.stdout else sys.stdout
        return _Run(model, flags, prefix, terminal_values, report).to_the_end()


def _default_prefix(model_path: str) -> str:
    stem, extension = os.path.splitext(model_path)
    return f"{stem}-{os.getpid()}" if extension else "solution"


def _check_outputs(flags: Namespace, prefix: str) -> None:
    names = policy_files.names_at_risk(prefix, [flags.stdout], stages=flags.save_all)
    names += [f"{prefix}.prev.alpha"] if flags.save_penultimate else []
    log, read = ("-stdout", flags.stdout), [("the model", flags.pomdp), ("the file of -f", flags.f)]
    check_destinations([log, *(("-o", name) for name in names)], read)
    # Only the policy may replace the terminal values: scripts continue a run with `-terminal_values x.alpha -o x`.
    check_destinations([log], [("the file of -terminal_values", flags.terminal_values)])


class _Run:
    def __init__(
        self, model: POMDP, flags: Namespace, prefix: str, terminal_values: Floats | None, report: TextIO
    ) -> None:
        self._model, self._flags, self._prefix, self._report = model, flags, prefix, report
        self._stages = value_iteration(
            model,
            epsilon=flags.epsilon if flags.epsilon > _EXACT_UP_TO else 0.0,
            terminal_values=terminal_values,
            time_limit=flags.time_limit or None,
            memory_limit=flags.memory_limit or None,
        )
        vectors = np.zeros((1, model.num_states)) if terminal_values is None else terminal_values
        start = Policy(vectors, np.zeros(len(vectors), np.int64))
        self._epoch = _Epoch(0, start, start, np.arange(len(vectors)))
        self._began = time.perf_counter()

    def to_the_end(self) -> int:
        self._print(f"jaxprune {__version__}, with pomdp-solve's command line")
        self._print(f"[Initial policy has {len(self._epoch.policy.vectors)} vectors.]", _RULE)
        status = None
        try:
            while status is None:
                status = self._next_epoch()
        except (Stopped, KeyboardInterrupt) as stop:
            status = stop.status if isinstance(stop, Stopped) else "interrupted"
            self._print("")
        with uninterrupted():
            self._finish(status)
        return process.exit_status(status)

    def _next_epoch(self) -> str | None:
        """Run one epoch. Returns the status if it is the last."""
        flags, discount, began = self._flags, self._model.discount, time.perf_counter()
        console.write(f"Epoch: {self._epoch.number + 1}...", self._report)
        epoch = _following(self._epoch, next(self._stages))
        with uninterrupted():
            self._epoch = epoch
            if flags.save_all:
                policy_files.write_pair(epoch.policy, self._model, self._prefix, epoch.number)
        error = epoch_error(flags.stop_criteria, epoch.policy.vectors, epoch.previous.vectors, flags.stop_delta)
        now = time.perf_counter()
        self._print(
            f"{len(epoch.policy.vectors)} vectors in {now - began:.2f} secs. "
            f"({now - self._began:.2f} total) (err={error:.2e})"
        )
        if is_converged(error, flags.stop_delta, discount):
            return "converged"
        if flags.horizon is None and discount**epoch.number < np.finfo(float).eps:
            console.warn(
                f"stopped after epoch {epoch.number} without meeting -stop_delta: what still changes is rounding and "
                "the loss that -epsilon allows, and more epochs would not remove it"
            )
            return "epsilon_limit"
        return "horizon" if epoch.number == flags.horizon else None

    def _finish(self, status: str) -> None:
        epoch, flags, prefix = self._epoch, self._flags, self._prefix
        if process.exit_status(status) != process.FINISHED:
            kept = f"the files hold epoch {epoch.number}" if epoch.number else "no epoch ended, so nothing is written"
            console.note(f"stopped early ({status.replace('_', ' ')}): {kept}. A larger -epsilon makes epochs smaller")
        if epoch.number == 0:
            return
        closes = status == "converged" or flags.horizon is None
        policy = close_controller(self._model, epoch.policy, epoch.previous.vectors) if closes else epoch.policy
        policy_files.write_pair(policy, self._model, prefix)
        if flags.save_all:
            policy_files.remove_stages_after(prefix, epoch.number)
        if flags.save_penultimate and epoch.number > 1:
            write_policy(epoch.previous, f"{prefix}.prev.alpha", model=self._model)
        elif flags.save_penultimate:
            with suppress(FileNotFoundError):
                os.remove(f"{prefix}.prev.alpha")  # an earlier run's
        self._print(_RULE, "Solution found.  See file:")
        self._print(*(f"\t{console.printable(name)}" for name in policy_files.pair(prefix)), _RULE)
        self._print(*_timings())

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
