"""Checkpoints: the complete iterations of a solve, and the finished pruning steps of the next."""

import hashlib
import os
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxprune.atomic import FilePath, check_writable
from jaxprune.errors import InputError
from jaxprune.formats.saved.archive import read_archive, write_archive
from jaxprune.policy.records import Iteration
from jaxprune.policy.vectors import Policy
from jaxprune.solvers.exact.backup import Part, Unfinished
from jaxprune.solvers.exact.run import Request, Run

VERSION = 1
_KIND = "checkpoint"
_POLICY_FIELDS = ("vectors", "actions", "successors")
_PART_FIELDS = ("vectors", "choices", "witnesses")
_DIFFERENCES = {
    "model": "another model or discount",
    "terminal_values": "other terminal values",
    "finite": "a solve {with} a horizon",
    "accelerate": "a solve {with} point-based backups",
    "epsilon": "epsilon {stored:g}, not {asked:g}",
}


class Checkpoint:
    """One file, tied to the requests that may resume from it."""

    def __init__(self, path: FilePath, request: Request) -> None:
        check_writable(path)
        self.path, model = path, request.model
        cells = [array for moves in model.transitions for array in (moves.rows, moves.columns, moves.values)]
        self._identity = {
            "model": _digest(*cells, model.observations, model.gains, [model.discount]),
            "terminal_values": None if request.terminal_values is None else _digest(request.terminal_values),
            "finite": request.horizon is not None,
            "accelerate": request.accelerate,
            "epsilon": request.epsilon,
        }

    def save(self, run: Run, unfinished: Unfinished | None) -> None:
        header: dict[str, Any] = {
            "identity": self._identity,
            "stages": len(run.stages),
            "history": [asdict(iteration) for iteration in run.history],
            "figures": {name: getattr(run, name) for name in ("error_bound", "residual", "pruning_epsilon")},
            "unfinished": None,
        }
        arrays = {name: getattr(run, name) for name in ("source", "beliefs") if getattr(run, name) is not None}
        for number, stage in enumerate(run.stages):
            arrays |= {f"stage{number}_{name}": getattr(stage, name) for name in _POLICY_FIELDS}
        if unfinished is not None:
            parts = [[action, observations, part.loss] for (action, observations), part in unfinished.parts.items()]
            header["unfinished"] = {"epsilon": unfinished.epsilon, "parts": parts}
            arrays["unfinished_source"] = unfinished.source
            for number, part in enumerate(unfinished.parts.values()):
                arrays |= {f"part{number}_{name}": getattr(part, name) for name in _PART_FIELDS}
        write_archive(self.path, _KIND, VERSION, header, arrays)

    def load(self) -> tuple[Run, Unfinished | None] | None:
        """What the file holds, or None if there is no file yet."""
        if not os.path.exists(self.path):
            return None
        _, header, arrays = read_archive(self.path, _KIND, VERSION)
        try:
            self._check_identity(header["identity"])
            return _run(header, arrays), _unfinished(header["unfinished"], arrays)
        except (KeyError, TypeError) as error:
            raise InputError(f"the checkpoint {self.path} is damaged: {error!r}") from None

    def _check_identity(self, identity: dict[str, Any]) -> None:
        for name, asked in self._identity.items():
            if (stored := identity[name]) != asked:
                words = {"stored": stored, "asked": asked, "with": "with" if stored else "without"}
                raise InputError(
                    f"the checkpoint {self.path} is for {_DIFFERENCES[name].format(**words)}: "
                    "repeat that solve, or name another file"
                )


def _run(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Run:
    stages = (Policy(*(arrays[f"stage{k}_{name}"] for name in _POLICY_FIELDS)) for k in range(header["stages"]))
    return Run(
        tuple(stages),
        history=tuple(Iteration(**iteration) for iteration in header["history"]),
        source=arrays.get("source"),
        beliefs=arrays.get("beliefs"),
        **header["figures"],
    )


def _unfinished(stored: dict[str, Any] | None, arrays: dict[str, np.ndarray]) -> Unfinished | None:
    if stored is None:
        return None
    parts = {
        (action, tuple(observations)): Part(**{name: arrays[f"part{k}_{name}"] for name in _PART_FIELDS}, loss=loss)
        for k, (action, observations, loss) in enumerate(stored["parts"])
    }
    return Unfinished(arrays["unfinished_source"], stored["epsilon"], parts)


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        numbers = np.ascontiguousarray(np.asarray(array) + 0.0, "<f8")  # adding zero turns -0.0 into 0.0
        digest.update(repr(numbers.shape).encode())
        digest.update(numbers.data)
    return digest.hexdigest()
