"""The figures of the paper's Tables 1 and 2, and where the work was done."""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Spread:
    """The mean and the maximum of a count."""

    mean: float = 0.0
    max: int = 0

    def __getitem__(self, key: str) -> float:
        return asdict(self)[key]


@dataclass(frozen=True)
class Stats:
    """Counts for one call. The five LP figures cover the tests that solved an LP."""

    tests: int = 0
    undecided: int = 0
    tests_per_device: list[int] = field(default_factory=list)
    set_size: Spread = Spread()
    lps: Spread = Spread()
    variables: Spread = Spread()
    constraints: Spread = Spread()
    nonzero_variables: Spread = Spread()
    nonzero_constraints: Spread = Spread()
    settled_by: dict[str, int] = field(default_factory=dict)  # tests that each stage decided
    seconds_by: dict[str, float] = field(default_factory=dict, compare=False)  # time in each kind of work
    device: str = "cpu"
    launches: int = 0
    synchronisations: int = 0
    bytes_to_device: int = 0
    bytes_to_host: int = 0

    def as_dict(self) -> dict[str, Any]:
        """The form that `--json` prints."""
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Stats":
        values: dict[str, Any] = {
            name: Spread(**value) if isinstance(getattr(cls, name, None), Spread) else value
            for name, value in stored.items()
        }
        return cls(**values)
