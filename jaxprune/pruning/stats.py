"""The figures of the paper's Tables 1 and 2, and where the work was done."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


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
    backend: str = "numpy"  # or "jax", if any compiled kernel ran

    def as_dict(self) -> dict[str, Any]:
        """The form that `--json` prints."""
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Stats":
        values: dict[str, Any] = {
            name: Spread(**value) if isinstance(getattr(cls, name, None), Spread) else value
            for name, value in stored.items()
        }
        return cls(**{"backend": "jax" if stored.get("launches") else "numpy"} | values)


class Tally:
    """Collects the counts of a running call."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()  # by the name of a whole-number field of Stats
        self.settled_by: Counter[str] = Counter()
        self._started_on = np.zeros(1, np.int64)
        self.device = "cpu"
        self._spreads: dict[str, list[int]] = defaultdict(lambda: [0, 0, 0])  # count, sum, max
        self._seconds: dict[str, float] = defaultdict(float)
        self._nested_seconds = 0.0

    def settle(self, stage: str, tests: int) -> None:
        self.settled_by[stage] += tests

    def use_devices(self, kind: str, count: int) -> None:
        self.device = kind if count == 1 else f"{count} x {kind}"
        self._started_on = np.zeros(count, np.int64)

    def share_out(self, tests: ArrayLike) -> None:
        """Count the tests that started on each device."""
        self._started_on += np.asarray(tests)

    def observe(self, samples: ArrayLike, *names: str) -> None:
        """Add samples to the Spread fields of those names."""
        values = np.asarray(samples)
        total, top = int(values.sum()), int(values.max(initial=0))
        for spread in (self._spreads[name] for name in names):
            spread[:] = spread[0] + values.size, spread[1] + total, max(spread[2], top)

    @contextmanager
    def timing(self, kind: str) -> Iterator[None]:
        """Charge the block's time to `kind`, less what blocks inside it charge."""
        began, outer, self._nested_seconds = time.perf_counter(), self._nested_seconds, 0.0
        try:
            yield
        finally:
            elapsed = time.perf_counter() - began
            self._seconds[kind] += elapsed - self._nested_seconds
            self._nested_seconds = outer + elapsed

    def stats(self) -> Stats:
        spreads = {name: Spread(total / count, top) for name, (count, total, top) in self._spreads.items() if count}
        values: dict[str, Any] = {f.name: self.counts[f.name] for f in fields(Stats) if f.type is int} | spreads
        values["tests"], values["undecided"] = self.settled_by.total(), self.settled_by["undecided"]
        # A test may start in several stages, or in none on a device: those count for the first device.
        started = int(self._started_on.sum())
        shares = (self._started_on * min(started, values["tests"]) // max(1, started)).tolist()
        shares[0] = values["tests"] - sum(shares[1:])
        return Stats(
            **values,
            tests_per_device=shares,
            settled_by=dict(+self.settled_by),
            seconds_by=dict(self._seconds),
            device=self.device,
            backend="jax" if values["launches"] else "numpy",
        )
