"""The figures of the paper's Tables 1 and 2, and where the work was done."""

import json
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_BY_EVERY_PROCESS = ("sorting",)  # stages whose work is not shared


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
        values.setdefault("backend", "jax" if stored.get("launches") else "numpy")
        return cls(**values)


class Tally:
    """Collects the counts of a running call."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()  # by the name of a whole-number field of Stats
        self.settled_by: Counter[str] = Counter()
        self.settled_on: Counter[int] = Counter()  # by the number of a device
        self.place: Callable[[], tuple[str, int]] = lambda: ("cpu", 1)  # the kind of device, and how many
        self._spreads: dict[str, list[int]] = defaultdict(lambda: [0, 0, 0])  # count, sum, max
        self._seconds: dict[str, float] = defaultdict(float)
        self._nested_seconds = 0.0
        self._by_all: Counter[str] = Counter()  # `settled_by` at the last exchange between processes

    def count_settled(self, stage: str, tests: int) -> None:
        self.settled_by[stage] += tests

    def observe(self, samples: ArrayLike, *names: str) -> None:
        """Add samples to the Spread fields of those names."""
        values = np.asarray(samples)
        self.observe_all(values.size, int(values.sum()), int(values.max(initial=0)), *names)

    def observe_all(self, count: int, total: int, top: int, *names: str) -> None:
        for spread in (self._spreads[name] for name in names):
            spread[:] = spread[0] + count, spread[1] + total, max(spread[2], top)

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

    def absorb(self, tallies: "list[Tally]", seconds: float) -> None:
        """Add the counts of workers that ran side by side for that long."""
        busy = sum(sum(tally._seconds.values()) for tally in tallies)
        self._nested_seconds += min(busy, seconds)
        for tally in tallies:
            self.settled_by.update(tally.settled_by)
            self.settled_on.update(tally.settled_on)
            for name, (count, total, top) in tally._spreads.items():
                self.observe_all(count, total, top, name)
            for kind, spent in tally._seconds.items():
                self._seconds[kind] += spent * seconds / max(busy, seconds)

    def exported(self) -> np.ndarray:
        """This process's counts of tests, as bytes for the others."""
        counts = self.settled_by - self._by_all, dict(self.settled_on)
        return np.frombuffer(json.dumps(counts).encode(), np.uint8)

    def imported(self, exports: list[np.ndarray], own: int) -> None:
        """Take in what each process has `exported`, of which this is number `own`."""
        for settled_by, settled_on in (json.loads(export.tobytes()) for export in exports[:own] + exports[own + 1 :]):
            self.settled_by.update(
                {stage: tests for stage, tests in settled_by.items() if stage not in _BY_EVERY_PROCESS}
            )
            self.settled_on |= Counter({int(device): tests for device, tests in settled_on.items()})
        self._by_all = self.settled_by.copy()

    def stats(self) -> Stats:
        spreads = {name: Spread(total / count, top) for name, (count, total, top) in self._spreads.items() if count}
        values: dict[str, Any] = {f.name: self.counts[f.name] for f in fields(Stats) if f.type is int} | spreads
        values["tests"], values["undecided"] = self.settled_by.total(), self.settled_by["undecided"]
        kind, devices = self.place()
        shares = [self.settled_on[device] for device in range(devices)]
        shares[0] = values["tests"] - sum(shares[1:])
        return Stats(
            **values,
            tests_per_device=shares,
            settled_by=dict(+self.settled_by),
            seconds_by=dict(self._seconds),
            device=kind if devices == 1 else f"{devices} x {kind}",
            backend="jax" if values["launches"] else "numpy",
        )
