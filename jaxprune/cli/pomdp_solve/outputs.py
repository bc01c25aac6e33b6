"""The files of a run, under pomdp-solve's names."""

import os
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext

from jaxprune.arrays import Floats
from jaxprune.atomic import all_or_nothing, remove
from jaxprune.cli import policy_files
from jaxprune.cli.destinations import check_destinations
from jaxprune.formats import write_policy
from jaxprune.formats.files import write_blocks
from jaxprune.formats.policies.decimals import decimal_rows
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.vectors import Policy


class Outputs:
    """Making one checks that every file can be written, and that none of them is an input."""

    def __init__(self, model: POMDP, flags: Namespace, for_r: bool) -> None:
        self._model, self._flags = model, flags
        stem, extension = os.path.splitext(flags.pomdp)
        self.prefix = flags.o or (f"{stem}-{0 if for_r else os.getpid()}" if extension else "solution")
        self._penultimate, self._grid = f"{self.prefix}.prev.alpha", f"{self.prefix}.belief"

        main_pair, last = policy_files.pair(self.prefix), [self._penultimate] * flags.save_penultimate
        _, _, *self._early = policy_files.names_at_risk(self.prefix, [flags.stdout], stages=flags.save_all)
        self._early += [self._grid] * (flags.fg_save and flags.method == "grid")
        log, others = ("-stdout", flags.stdout), [("-o", name) for name in (*self._early, *last)]
        read = [("the model", flags.pomdp), ("the file of -f", flags.f), ("the grid", flags.grid_filename)]
        check_destinations([log, *others, *(("-o", name) for name in main_pair)], read)
        # Only the policy may replace the terminal values: scripts continue a run with `-terminal_values x.alpha -o x`.
        check_destinations([log, *others], [("the file of -terminal_values", flags.terminal_values)])

    def transaction(self) -> AbstractContextManager[object]:
        """R reads the epochs of a run that it has killed, so new files appear at once. Earlier ones change together."""
        return all_or_nothing() if any(map(os.path.exists, self._early)) else nullcontext()

    def write_grid(self, grid: Floats) -> None:
        if self._flags.fg_save:
            write_blocks(self._grid, (row + b"\n" for row in decimal_rows(grid)))

    def write_epoch(self, policy: Policy, number: int) -> None:
        if self._flags.save_all:
            policy_files.write_pair(policy, self._model, self.prefix, number)

    def write_result(self, policy: Policy, previous: Policy, number: int) -> None:
        with all_or_nothing():
            policy_files.write_pair(policy, self._model, self.prefix)
            if self._flags.save_all:
                policy_files.remove_stages_after(self.prefix, number)
            if self._flags.save_penultimate and number > 1:
                write_policy(previous, self._penultimate, model=self._model)
            elif self._flags.save_penultimate:
                remove(self._penultimate)  # an earlier run's
