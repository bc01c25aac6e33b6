"""Shares out the search's work among its tasks, by what each has gained lately for the work that it took."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_PATIENCE = 3.0  # times the work up to the last gain, which may pass without another
_LEAST_PATIENCE = 5.0  # seconds of work


@dataclass
class Task:
    least_share: float  # of all the work, however little it gains: gains can come late and all at once
    turns: int = 0
    work: float = 0.0
    rate: float = 0.0  # the gap closed for each unit of work
    is_full: bool = False  # its tables cannot grow


class Schedule:
    def __init__(self, tasks: Sequence[Task], least_progress: float) -> None:
        """Against a stall, gains count once they add up to that share of the gap."""
        self._least_progress, self._progress = least_progress, 0.0
        self._tasks, self._opening = tasks, list[Task]()
        self.work = self._at_last_gain = 0.0

    def open_with(self, tasks: Sequence[Task]) -> None:
        self._opening = list(tasks)

    @property
    def is_stalled(self) -> bool:
        return self.work - self._at_last_gain > _PATIENCE * self._at_last_gain + _LEAST_PATIENCE

    @property
    def is_cramped(self) -> bool:
        return any(task.is_full for task in self._tasks)

    def next_task(self) -> Task | None:
        """None if all are full."""
        if self._opening:
            return self._opening.pop(0)
        tasks = [task for task in self._tasks if not task.is_full]
        starved = [task for task in tasks if task.work < task.least_share * self.work]
        return starved[0] if starved else max(tasks, key=lambda task: task.rate, default=None)

    def note(self, task: Task, work: float, gain: float, gap: float) -> None:
        """`gain` is inf when a bound has just become finite."""
        task.turns, task.work, self.work = task.turns + 1, task.work + work, self.work + work
        task.rate = (task.rate + (gain / work if 0 < gain < math.inf else 0.0)) / 2
        self._progress += gain
        if self._progress > self._least_progress * gap:
            self._at_last_gain, self._progress = self.work, 0.0
