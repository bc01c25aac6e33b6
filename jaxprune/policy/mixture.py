"""The answers about budgets: a mixture of policies, and the curve of the efficient ones.

Axis letters: M policies.
"""

from dataclasses import dataclass

from jaxprune.arrays import Floats
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Mixture:
    """Policies of which one is drawn before the first step, and then followed along its graph.

    Each policy solves the model with the costs priced into its rewards, so its own `value()` includes those charges.
    For a cost model, the values and the bounds here are costs.
    """

    models: tuple[POMDP, ...]  # as they were given: one, or one for each step
    policies: tuple[Solution, ...]
    weights: Floats  # [M] the probability of drawing each
    policy_values: Floats  # [M] without any charges
    policy_costs: dict[str, Floats]  # [M] what each spends
    budgets: dict[str, float]
    prices: dict[str, float]  # what one more unit of each budget is worth
    lower_bound: float  # these enclose the best value within the budgets
    upper_bound: float
    feasible: bool
    status: str
    solves: int
    seconds: float
    advice: str = ""

    @property
    def model(self) -> POMDP:
        """That of the first step."""
        return self.models[0]

    @property
    def horizon(self) -> int | None:
        return self.policies[0].horizon

    @property
    def value(self) -> float:
        """The exact value at the start belief."""
        return float(self.weights @ self.policy_values)

    @property
    def costs(self) -> dict[str, float]:
        """What the mixture is expected to spend."""
        return {name: float(self.weights @ spent) for name, spent in self.policy_costs.items()}

    def __repr__(self) -> str:
        costs = ", ".join(f"{name!r}: {spent:.6g}" for name, spent in self.costs.items())
        return (
            f"Mixture(status={self.status!r}, value={self.value:.6g}, lower_bound={self.lower_bound:.6g}, "
            f"upper_bound={self.upper_bound:.6g}, costs={{{costs}}}, feasible={self.feasible}, "
            f"policies={len(self.policies)})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class TradeOff:
    """The efficient policies between the reward and one cost. A mixture of two neighbours earns the line between them.

    No policy that spends `costs[0]` or more beats those lines by more than `error_bound`.
    """

    model: POMDP
    costs: Floats  # [M] rising
    values: Floats  # [M] for a cost model they are costs, and fall
    policies: tuple[Solution, ...]  # as in a `Mixture`
    error_bound: float
    status: str
    solves: int
    seconds: float

    def __repr__(self) -> str:
        return (
            f"TradeOff(status={self.status!r}, policies={len(self.policies)}, costs {self.costs[0]:.6g} to "
            f"{self.costs[-1]:.6g}, values {self.values[0]:.6g} to {self.values[-1]:.6g}, "
            f"error_bound={self.error_bound:.3g})"
        )
