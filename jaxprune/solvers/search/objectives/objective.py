"""What the search needs of an objective: where its bounds begin, how they spread, and what they prove."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints
from jaxprune.bellman.beliefs.layout import Layout, search_faces
from jaxprune.bellman.beliefs.space import BeliefSpace
from jaxprune.kernels.search.moves import DOOMED
from jaxprune.model.faces import with_all_actions
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import best_at_start
from jaxprune.runtime.context import Context
from jaxprune.solvers.search.lower.vectors import Lower
from jaxprune.solvers.search.upper.graph import Upper

EPSILON = float(np.finfo(np.float64).eps)

Stages = tuple[FacePolicy, ...]  # as a solution has them: the last step first


class Objective(ABC):
    model: POMDP  # of the first step
    models: Sequence[POMDP] = ()  # of a horizon, first to last
    context: Context
    steps: float  # that count, on average
    scale: float  # of the rewards
    worst: float  # no policy that is allowed earns less, from any state at any step
    best: float  # and none earns more from the first
    contraction: float = 1.0
    least_progress = 0.0  # the share of the gap that must close, in a long while, for the search to go on

    @property
    def least(self) -> float:
        """Stands for the -inf of a dead end in the upper bound, and leaves room to compute."""
        return 1e6 * min(self.worst, -self.scale * self.steps)

    @property
    @abstractmethod
    def needs_corners(self) -> bool:
        """Whether a known state can become unknown, so that the search can lower the corners."""

    @abstractmethod
    def crude_stages(self) -> Stages:
        """A policy that needs no work."""

    @abstractmethod
    def upper(self, space: BeliefSpace, stored: Floats | None = None) -> Upper:
        """With no known beliefs, from the informed bound or from as much of a `stored` one [A, S] as is proven."""

    @abstractmethod
    def begin(self, lower: Lower, earlier: Stages = ()) -> None:
        """Give every face its first vectors, and add what an `earlier` policy on the same faces earns now."""

    @abstractmethod
    def close(self, lower: Lower, enough: float, seconds: float) -> None:
        """Let every vector profit from the others, as far as `enough` and about `seconds` allow."""

    @abstractmethod
    def iterate(self, upper: Upper, enough: float, seconds: float) -> None:
        """The same for the known beliefs."""

    @abstractmethod
    def stages(self, lower: Lower) -> Stages:
        """The policy that earns the lower bound."""

    @abstractmethod
    def recheck(self, upper: Upper, stages: Stages, arrays: Mapping[str, Any]) -> tuple[float, float, Floats]:
        """The bounds that a stored graph and policy prove, trusting no value, and a proven ceiling [S]."""

    def space(self, faces: Sequence[Ints] | None = None) -> BeliefSpace:
        limits = self.context.limits
        faces = faces or search_faces(with_all_actions(list(dict.fromkeys(self.models or [self.model]))), limits)
        return BeliefSpace(Layout(self.model, faces, limits, self.models), self.context)

    def lower(self, space: BeliefSpace) -> Lower:
        """With no vectors yet."""
        return Lower(space, self.scale, self.worst, self.contraction)

    def crude_bounds(self) -> tuple[float, float]:
        return self._range(float(self.crude_stages()[-1].blocks[0].min()))

    def bounds(self, lower: Lower, upper: Upper) -> tuple[float, float]:
        """What is proven at the start."""
        return self.widened(upper, lower.start_value(), upper.at_start())

    def earned(self, stages: Stages, upper: Upper) -> float:
        """What `stages` are proven to earn. After a stop inside a round, that can be more than `bounds` last said."""
        return self.widened(upper, best_at_start(self.model, stages[-1])[1], math.inf)[0]

    def ceiling(self, upper: Upper) -> Floats:
        """[S] at least the optimum in each state."""
        return upper.ceiling[: self.model.num_states]

    def certificate(self, upper: Upper) -> dict[str, Any]:
        """What proves the upper bound."""
        return upper.arrays()

    def arrays(self, lower: Lower) -> dict[str, Any]:
        """What the objective itself needs to `resume`."""
        return {}

    def resume(self, lower: Lower, upper: Upper, arrays: Mapping[str, Any]) -> None:
        return

    def why_stalled(self, upper: Upper) -> str:
        """The cause, if it is known, when the bounds have stopped closing."""
        return ""

    def widened(self, upper: Upper, low: float, high: float) -> tuple[float, float]:
        """Values at the start, moved apart by the most that rounding can have moved them."""
        if high < 2 * min(self.worst, 0.0) - self.scale:
            return -math.inf, -math.inf  # only a dead end is worse than every policy
        low = -math.inf if low < DOOMED else low - self.rounding(upper, low)
        return low, high + self.rounding(upper, high)

    def rounding(self, upper: Upper, value: float) -> float:
        """Of a `value` at the start. Losses that it does not show have had too little weight to count."""
        size = abs(value) + max(0.0, float(upper.ceiling.max())) + self.scale
        return (upper.layout.width + upper.layout.num_links + 70) * EPSILON * size * self.steps

    def _range(self, sure: float) -> tuple[float, float]:
        """At the start, if every state is `sure` of that value."""
        mass = float(self.model.start.sum())
        slack = 8 * EPSILON * self.steps * (abs(self.best) + (abs(sure) if sure > -math.inf else 0.0))
        low, high = mass * float(sure) - slack, mass * float(self.best) + slack
        # A sum of rewards of one sign has that sign, whatever its rounding.
        least, most = self._extremes()
        return max(low, 0.0) if least >= 0 and low > -math.inf else low, min(high, 0.0) if most <= 0 else high

    def _extremes(self) -> tuple[float, float]:
        """The least and the greatest of all that can be paid."""
        tables = [model.finite_rewards for model in set(self.models or [self.model])]
        return min(float(table.min()) for table in tables), max(float(table.max()) for table in tables)


def start_value(layout: Layout, faces: Ints, vectors: Floats) -> float:
    """That of the best of `vectors` [K, W] on their `faces` [K], for each root."""
    roots = zip(layout.root_faces, layout.root_beliefs, strict=True)
    best = [(vectors[faces == face] @ belief).max(initial=1e100 * DOOMED) for face, belief in roots]
    return float(layout.root_weights @ best)
