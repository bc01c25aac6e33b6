"""What pomdp-solve's flags allow an epoch to lose."""

from argparse import Namespace

from jaxprune.cli import console

_EXACT_UP_TO = 1e-9  # pomdp-solve's default epsilon, which its users mean as exact
_LAST_PURGE = {"enum": "enum_purge", "grid": "fg_purge", "linsup": None}  # of each method; by default q_purge


class Precision:
    """The epsilons of the coming epoch. `-vi_variation adjustable_epsilon` lowers one of them as the sets settle."""

    def __init__(self, flags: Namespace) -> None:
        self._flags, self._sizes = flags, list[int]()
        self._epsilons = {"epsilon": flags.epsilon, "prune_epsilon": flags.prune_epsilon}
        self._adjusted = None
        if flags.vi_variation == "adjustable_epsilon":
            self._adjusted = "prune_epsilon" if flags.q_purge == "epsilon_prune" else "epsilon"
            self._epsilons[self._adjusted] = flags.start_epsilon
            if flags.start_epsilon > flags.end_epsilon and flags.epsilon_adjust <= 1:
                console.warn("epsilon stays at -start_epsilon, since -epsilon_adjust, its divisor, is not above 1")
        if flags.vi_variation == "zlz" and flags.horizon:
            console.warn("-vi_variation zlz adds no steps between the epochs here: they give the value of -horizon")

    @property
    def of_each_step(self) -> float:
        """An action has twice as many pruning steps as projections, so with half their epsilon it loses no more."""
        return max(self._epsilon("epsilon"), self._epsilon_of("proj_purge") / 2)

    @property
    def of_the_result(self) -> float:
        return self._epsilon_of(_LAST_PURGE.get(self._flags.method, "q_purge"))

    def opening(self) -> list[str]:
        return [f">>Starting epsilon set to {self._flags.start_epsilon:.3e}<<"] if self._adjusted else []

    def after_epoch(self, size: int) -> list[str]:
        """Adjust to an epoch of `size` vectors, and return the lines that say so."""
        flags = self._flags
        self._sizes.append(size)
        recent = self._sizes[-max(1, flags.history_length) :]
        is_steady = len(recent) >= flags.history_length and max(recent) - min(recent) <= flags.history_delta
        if (
            self._adjusted
            and self._epsilons[self._adjusted] > flags.end_epsilon
            and is_steady
            and flags.epsilon_adjust > 1
        ):
            self._epsilons[self._adjusted] /= flags.epsilon_adjust
            return [f">>Adjusted epsilon to {self._epsilons[self._adjusted]:.3e}<<"]
        return []

    def _epsilon_of(self, purge: str | None) -> float:
        return self._epsilon("prune_epsilon") if purge and getattr(self._flags, purge) == "epsilon_prune" else 0.0

    def _epsilon(self, name: str) -> float:
        return self._epsilons[name] if self._epsilons[name] > _EXACT_UP_TO else 0.0
