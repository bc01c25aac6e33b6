"""The solvers of one solve, and the loop that gives them their turns, tells their progress and saves their work."""

import math
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from jaxprune.errors import STOPS, until_stopped
from jaxprune.policy.controller import close_controller
from jaxprune.policy.vectors import Policy
from jaxprune.runtime.context import Context
from jaxprune.solvers.exact.run import ByModel, Request
from jaxprune.solvers.exact.value_iteration import ValueIteration
from jaxprune.solvers.monitor import Incumbent, Monitor
from jaxprune.solvers.turns import TimeShare, time_sliced

if TYPE_CHECKING:
    from jaxprune.solvers.checkpoint import Checkpoint
    from jaxprune.solvers.search.anytime import Search

_QUICK_SAVE_BYTES = 128 << 20  # of an unfinished backup: what can be written between Ctrl-C and the exit


class Portfolio:
    """`exact` and `search`, whichever exist, hold a proven answer at every moment."""

    def __init__(
        self, request: Request, by_model: ByModel, context: Context, monitor: Monitor, share: TimeShare | None
    ) -> None:
        """With a `share`, the search may take turns with the exact backups."""
        self.request, self.dynamics, self.context, self.monitor = request, by_model[request.model], context, monitor
        self._by_model = by_model
        self.exact = None if request.only_searches else _exact_solver(request, by_model, context)
        self.search: Search | None = None
        self.search_context = share.context if share else context
        self.search_ending: str | None = None  # the status that it would give, once it has no more to do
        self.checkpoint: Checkpoint | None = None
        self.resumed_from: int | None = None
        self._share, self._is_saved = share, True
        self._saved_iterations: int | None = None
        self.search_context.on_advance = self._on_search_work
        if self.exact:
            context.on_advance = self._on_settled

    @property
    def iterations(self) -> int:
        """Exact backups, or the rounds of a solve that only searches."""
        return len(self.exact.run.history) if self.exact else self.search.rounds if self.search else 0

    @property
    def can_resume(self) -> bool:
        return self.checkpoint is not None and not self.checkpoint.has_failed

    def begin(self, checkpoint: "Checkpoint | None") -> None:
        """Resume, if there is something to resume from."""
        stored = checkpoint.load() if checkpoint else None
        if stored and stored.run and self.exact:
            self.exact.resume(stored.run, stored.unfinished)
        if self.request.only_searches or (stored and stored.search and self._share):
            self._begin_search(stored.search if stored else None)
        self.resumed_from = self._saved_iterations = self.iterations if stored else None
        team = self.context.runtime.team
        if team and self.exact:  # all must have read the checkpoint before process 0 may replace it
            size = self.exact.unfinished.size if self.exact.unfinished else -1
            stage = self.exact.run.stages[-1]
            team.gather(
                [], [self.request.model.signed_rewards, stage.actions, stage.rows(np.zeros(1, np.int64)), [size]]
            )
        self.checkpoint = None if team and team.rank else checkpoint
        self._note_incumbent()

    def run(self) -> str:
        """Work until done or stopped, and return the status."""
        status = until_stopped(self._take_turns if self.exact else self._search_alone)
        if status == "memory_limit" and self.exact and self._share:
            self._save_and_release()
            with self.context.tally.timing("search"):
                if (ending := until_stopped(self._search_alone)) in STOPS:
                    status = ending
        if status in STOPS:
            self.context.runtime.leave(status)
        self._save_and_release()
        self._note_incumbent()
        return status

    def exact_stages(self) -> tuple[Policy, ...]:
        """The stages of the exact backups; without a horizon, the last one closed into a controller."""
        assert self.exact
        run = self.exact.run
        if run.source is None:
            return run.stages
        with self.context.tally.timing("controller"):
            return (close_controller(self.request.model, run.stages[-1], run.source),)

    def _take_turns(self) -> str:
        """Exact backups, piece by piece. Between two pieces the search has any time that it is owed."""
        assert self.exact
        steps = time_sliced(self.exact.steps(), self.context, self._count) if self._share else self.exact.steps()
        self._search_turn()
        with closing(steps):
            for is_complete in steps:
                if is_complete:
                    self._note_incumbent()
                if is_complete is not None:
                    self._save_if_due(after_iteration=is_complete)
                if is_complete:
                    self.monitor.tell(self.iterations, 1.0)
                    if self.exact.status():
                        break
                else:
                    self._on_settled(0)
                self._search_turn()
        return self.exact.status() or ""

    def _count(self, settled: int) -> None:
        if self.exact and self.exact.backup:
            self.exact.backup.settled += settled

    def _on_settled(self, settled: int) -> None:
        self._count(settled)
        if self.monitor.is_due:
            backup = self.exact.backup if self.exact else None
            self.monitor.tell(self.iterations + 1, *((backup.fraction, backup.candidates) if backup else (0.0, 0)))

    def _search_turn(self) -> None:
        assert self.exact
        share, limits = self._share, self.context.limits
        if share is None or self.search_ending or not share.is_due(self.exact.run, limits.seconds):
            return
        limits.check()
        with self.context.tally.timing("search"):
            goes_on = True
            while goes_on and not self.search_ending:
                began = limits.seconds
                self._search_round()
                goes_on = share.pay(limits.seconds - began)

    def _search_alone(self) -> str:
        while not self.search_ending:
            self._search_round()
        return self.search_ending

    def _search_round(self) -> None:
        assert self.request.tolerance is not None
        search = self.search or self._begin_search(None)
        if search.gap > self.request.tolerance:
            can_gain = search.step(self.request.tolerance)
            self._note_incumbent()
            self._save_if_due()
            if not self.exact or self.monitor.is_due:
                self.monitor.tell(self.iterations + bool(self.exact), float(not self.exact), searching=True)
            self.search_ending = None if can_gain else "epsilon_limit"
        if search.gap <= self.request.tolerance:
            self.search_ending = "converged"

    def _on_search_work(self, settled: int) -> None:
        if self.monitor.is_due:
            self.monitor.tell(self.iterations + 1, 0.0, searching=True)

    def _begin_search(self, stored: dict[str, np.ndarray] | None) -> "Search":
        from jaxprune.solvers.search.anytime import Search

        request = self.request
        steps = [self._by_model[model] for model in request.stage_models[::-1]] or self.dynamics
        self.search = Search(steps, self.search_context, stored, request.horizon, request.terminal_values)
        if stored is None and request.warm_start is not None:
            self.search.begin_from(request.warm_start)
        if stored is None and self.exact and self.exact.run.history:
            self.search.seed(self.exact_stages()[0])
        return self.search

    def _note_incumbent(self) -> None:
        """The answer is that of the solver whose bounds are closer."""
        exact, search, answers = self.exact, self.search, []
        if exact:
            run = exact.run
            answers += [Incumbent(*exact.at_start(), exact.error_bound, len(run.stages[-1].actions), False)]
        # The search takes over the controller of the exact backups in its second round, and has a worse one till then.
        if search and not (exact and (exact.status() or (exact.run.history and search.rounds < 2))):
            answers += [Incumbent(search.lower, search.lower, search.upper, math.inf, search.num_vectors, True)]
        best = min(answers, key=lambda answer: answer.gap)
        if search and exact and not exact.status():  # an upper bound holds whichever policy is returned
            best = best if best.from_search else best._replace(upper=min(best.upper, search.upper))
        self.monitor.note(best)

    def _save_if_due(self, after_iteration: bool = False) -> None:
        self._is_saved = False
        if self.checkpoint and self.checkpoint.is_due(after_iteration):
            self._save()

    def _save_and_release(self) -> None:
        """Save what the checkpoint lacks, and make room for what follows."""
        if self.exact and self.exact.unfinished and self.exact.unfinished.size >= _QUICK_SAVE_BYTES:
            self.exact.release()
            # Rather keep the pruning steps of the last save, unless more than such steps has been done since.
            self._is_saved |= self._saved_iterations == self.iterations and self.search is None
        # Ctrl-C can come between the end of an iteration and the news of it.
        if not self._is_saved or self.iterations > (self._saved_iterations or 0):
            self._save()
        if self.exact:
            self.exact.release()

    def _save(self) -> None:
        if self.checkpoint:
            run, unfinished = (self.exact.run, self.exact.unfinished) if self.exact else (None, None)
            with self.context.tally.timing("checkpoints"):
                self.checkpoint.save(run, unfinished, self.search.arrays() if self.search else None)
        if self.can_resume:
            self._is_saved, self._saved_iterations = True, self.iterations


def _exact_solver(request: Request, by_model: ByModel, context: Context) -> ValueIteration:
    if request.scope == "all":
        return ValueIteration(request, by_model, context)
    from jaxprune.solvers.exact.faces import FaceIteration

    return FaceIteration(request, by_model, context)
