"""The three kinds of round, and how large each is. Sizes grow with the search, and follow counted work, not a clock."""

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.tables import Full
from jaxprune.kernels.search.moves import DOOMED
from jaxprune.solvers.search.lower.dives import Visit, back_up_along, dive
from jaxprune.solvers.search.lower.vectors import Lower
from jaxprune.solvers.search.objectives.objective import Objective
from jaxprune.solvers.search.schedule import Schedule, Task
from jaxprune.solvers.search.upper.frontier import Frontier
from jaxprune.solvers.search.upper.graph import Upper

_ROUND_SECONDS = 0.15  # of work that a round aims at, and a share of all the work before it
_ROUND_SHARE = 0.08
_WARM_PASSES = 20
_MOST_LANES = 256
_FIRST_DEPTH = 30
_STEP_SECONDS = 1e-3  # of a dive, however few its lanes
_DIVE_CELLS = 1 << 23  # of the beliefs of one dive
_GROWTH = 0.1  # of the known beliefs in one round
_SINGLE_PRECISION = 1e-5  # gains below this share of a value are lost on float32 guesses
_RARE = 0.03  # of an equal share of the chance: successors that backups do not search while the gap is wide


class Rounds:
    def __init__(self, upper: Upper, lower: Lower, objective: Objective) -> None:
        self.upper, self.lower, self.layout, self._space = upper, lower, upper.layout, upper.space
        self._objective, self._steps, self._scale = objective, objective.steps, objective.scale
        self._frontier = Frontier(upper, lower, self._steps, self._scale, objective.needs_corners)
        self._rng = np.random.default_rng(lower.table.count)
        # The more steps count, the less of a value backups alone can reach.
        closing = Task(min(0.3, 0.05 + self._steps / 4000))
        diving = Task(0.25)
        if self.layout.horizon:  # its pass backwards does much of a dive's work
            diving, closing = Task(0.1), Task(0.1)
        self._diving, self._growing, self._closing = tasks = diving, Task(0.25), closing
        # The upper bound's work is steered by the gap, so the lower bound goes first.
        self.schedule = Schedule(tasks, objective.least_progress)
        self.schedule.open_with([self._diving] * (1 if self.layout.horizon else 2) + [self._closing, self._growing])
        self._backups, self._inherited = 0, upper.nodes.count  # made by dives; known before these rounds
        self._depth = _FIRST_DEPTH
        self._backup_seconds = 4 * self.layout.num_actions * self._space.follow_seconds(1)  # a first guess

    @property
    def values(self) -> tuple[float, float]:
        """At the start, before any proof. The lower one is that of the vectors last chosen for it."""
        lower, upper = self.lower.start_value(), self.upper.at_start()
        return -np.inf if lower < DOOMED else lower, upper

    def warm_up(self) -> None:
        """Give values to the beliefs of an earlier search. Corners fall once in each pass."""
        upper, objective = self.upper, self._objective
        self._frontier.plant()
        for _ in range(_WARM_PASSES):
            before, gap = upper.at_start(), min(upper.at_start() - self.lower.at_start(), self._scale * self._steps)
            objective.iterate(upper, max(gap, 0.0) / 50, _ROUND_SECONDS)
            if not before - upper.at_start() > gap / 50:
                break
        self.schedule.open_with([self._closing, self._growing, self._diving])

    def run(self, gap: float, tolerance: float) -> tuple[Task, float]:
        """The task that ran, and its work. Raises `Full` once no task has room left."""
        if (task := self.schedule.next_task()) is None:
            raise Full()
        gap, before = min(gap, self._scale * self._steps), self._space.work
        seconds = _ROUND_SECONDS + _ROUND_SHARE * self.schedule.work
        if gap < _SINGLE_PRECISION * self._steps * max(abs(self.upper.at_start()), self._scale):
            self.lower.precision = np.float64
        self.lower.rare = (
            0.0 if self._space.has_penalties else _RARE / self.layout.spans.emissions * min(1, gap / self._scale)
        )
        try:
            if task is self._diving:
                self._dive(gap, seconds)
            elif task is self._closing:
                self._objective.close(self.lower, gap / 200, seconds / 4)
            else:
                self._grow(gap, tolerance, seconds)
        except Full:
            task.is_full = True
        self.lower.at_start()
        return task, self._space.work - before

    def _visits(self, lanes: int, depth: int, enough: float) -> list[Visit]:
        """Dive from the start, or in half of the lanes from beliefs that matter to the upper bound."""
        layout, nodes, from_known = self.layout, self.upper.nodes, lanes // 2
        roots = self._draw(layout.root_weights, lanes)
        beliefs, faces = layout.root_beliefs[roots], layout.root_faces[roots]
        if from_known and (weights := self._frontier.weights()).any():
            own = self._draw(weights, from_known)
            beliefs[:from_known], faces[:from_known] = nodes.beliefs[own], nodes.faces[own]
        return dive(self.lower, self.upper.caps, beliefs, faces, depth, enough, self._rng)

    def _dive(self, gap: float, seconds: float) -> None:
        layout, turns = self.layout, min(self._diving.turns, 100)
        depth = int(min(layout.horizon or min(2.5 * self._steps + 1, self._depth), _DIVE_CELLS / layout.width))
        affordable = seconds * (self._backups + 1) / (self._diving.work + self._backup_seconds)
        depth = depth if layout.horizon else int(min(depth, max(4, 4 * affordable), 4 * seconds / _STEP_SECONDS))
        lanes = min(max(4 * affordable / depth, 2), 24 * 1.2**turns, _MOST_LANES, _DIVE_CELLS / layout.width / depth)
        self._space.reserve(16 * int(lanes) * depth * layout.width)
        before = self.lower.at_start()
        visits = self._visits(int(lanes), depth, gap / 8)
        known = self._frontier.visits(int(lanes) * max(2, len(visits) // 4))
        self._backups += sum(len(visit.faces) for visit in visits + known)
        for path in [visits + known] if layout.horizon else [visits, known]:
            back_up_along(self.lower, path, gap / self._steps / 8)
        every = np.ones((len(layout.root_faces), layout.num_actions), bool)
        self.lower.back_up(layout.root_beliefs, layout.root_faces, every, 0.0)
        # A dive that gains next to nothing may have ended short of the rewards.
        self._depth = int(depth * (1.4 if self.lower.at_start() > before + gap / 1000 else 3)) + 1

    def _grow(self, gap: float, tolerance: float, seconds: float) -> None:
        upper, before = self.upper, self._space.work
        if not len(upper.roots):
            self._frontier.plant()
        affordable = seconds * (upper.nodes.count - self._inherited + 1) / (self._growing.work + self._backup_seconds)
        self._frontier.grow(int(max(1, min(24 + _GROWTH * upper.nodes.count, affordable))), tolerance / 2)
        self._objective.iterate(upper, gap / 50, (self._space.work - before) / 2 + 0.01)

    def _draw(self, weights: Floats, count: int) -> Ints:
        return self._rng.choice(len(weights), count, p=weights / weights.sum())
