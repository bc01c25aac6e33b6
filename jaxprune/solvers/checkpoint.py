"""Checkpoints: the complete iterations of a solve, the finished pruning steps of the next, and its search.

Version 2 added the search, vectors on faces and lists of models, and has a quicker digest of the model.
Version 3 keeps the pruning steps by face, and the searches from other start beliefs.
"""

import os
import time
import warnings
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxprune.atomic import FilePath, check_writable
from jaxprune.bellman.exact.backup import Backed, Part, Unfinished
from jaxprune.errors import InputError, JaxpruneError, JaxpruneWarning
from jaxprune.formats.saved.archive import read_archive, write_archive
from jaxprune.formats.saved.stages import Arrays, prefixed, stage_arrays, stored_stage, under
from jaxprune.model.stored import array_digest, dense_digest, digest
from jaxprune.policy.records import Iteration
from jaxprune.runtime.store import fetched
from jaxprune.solvers.exact.run import Request, Run

VERSION = 3
_KIND = "checkpoint"
_PART_FIELDS = ("vectors", "choices", "witnesses")
_FACE_FIELDS = ("vectors", "actions", "successors", "witnesses")
_DIFFERENCES = {
    "scope": "scope {stored}, not {asked}",
    "model": "another model or discount",
    "start": "another start belief",
    "terminal_values": "other terminal values",
    "finite": "a solve {with} a horizon",
    "searched_steps": "another algorithm or horizon",
    "accelerate": "a solve {with} point-based backups",
    "epsilon": "epsilon {stored:g}, not {asked:g}",
}

# Each save rewrites every stage, so saves grow dearer. They are spaced to take this share of the other work's time.
_SAVING_SHARE = 0.15
_FREE_SECONDS = 0.05
# Inside an iteration, and in the search, the time between saves grows with the run between these limits.
_PAUSE_SECONDS = (0.5, 20.0)


class State(NamedTuple):
    run: Run | None
    unfinished: Unfinished | None
    search: Arrays | None


class Checkpoint:
    """One file, tied to the requests that may resume from it."""

    def __init__(self, path: FilePath, request: Request) -> None:
        check_writable(path)
        self.path, self._request, self._digest = path, request, cache(digest)
        self._start = array_digest(request.model.start)
        self._identity = {
            "scope": request.scope,
            "start": self._start,
            "terminal_values": None if request.terminal_values is None else array_digest(request.terminal_values),
            "finite": request.horizon is not None,
            "searched_steps": request.horizon if request.only_searches else None,
            "accelerate": request.accelerate,
            "epsilon": request.epsilon,
        }
        self._began = self._saved_at = time.monotonic()
        self._seconds_saving = 0.0
        self._searches: dict[str, Arrays] = {}  # those in the file, by the digest of their start belief
        self.has_failed = False  # at the last save
        self._has_warned = False

    def is_due(self, after_iteration: bool) -> bool:
        now = time.monotonic()
        working = now - self._began - self._seconds_saving
        pause = 0.0 if after_iteration else float(np.clip(_SAVING_SHARE * working, *_PAUSE_SECONDS))
        return now - self._saved_at >= pause and self._seconds_saving <= _FREE_SECONDS + _SAVING_SHARE * working

    def save(self, run: Run | None, unfinished: Unfinished | None, search: Arrays | None) -> None:
        began = time.monotonic()
        if run and not run.history and self._request.scope == "start" and self._request.stage_models:
            unfinished = None  # its faces depend on all the models, and no stage records them yet
        backups = (len(run.history) if run else self._request.horizon or 0) + (unfinished is not None)
        header: dict[str, Any] = {"identity": self._identity, "models": self._models(backups), "unfinished": None}
        if search:
            self._searches.pop(self._start, None)
        arrays = prefixed("search.", search or self._searches.get(self._start, {}))
        header["other_starts"] = [start for start in self._searches if start != self._start]
        for start in header["other_starts"]:
            arrays |= prefixed(f"{start}.", self._searches[start])
        if run:
            header["stages"], header["history"] = len(run.stages), [vars(iteration) for iteration in run.history]
            header["figures"] = {name: getattr(run, name) for name in ("error_bound", "residual", "pruning_epsilon")}
            arrays |= prefixed("", {"source": run.source, "beliefs": run.beliefs})
            for number, stage in enumerate(run.stages):
                arrays |= stage_arrays(stage, f"stage{number}_")
        if unfinished:
            parts = [(key, part) for key, own in unfinished.parts.items() for part in own]
            header["unfinished"] = {
                "epsilon": unfinished.epsilon,
                "faces": len(unfinished.source),
                "parts": [[*key, part.observations, part.loss] for key, part in parts],
                "done": [[face, backed.loss] for face, backed in unfinished.done.items()],
            }
            arrays |= {f"source{face}": vectors for face, vectors in enumerate(unfinished.source)}
            names = [f"part{number}_{name}" for number in range(len(parts)) for name in _PART_FIELDS]
            arrays |= zip(
                names, fetched([getattr(part, name) for _, part in parts for name in _PART_FIELDS]), strict=True
            )
            for face, backed in unfinished.done.items():
                arrays |= {f"face{face}_{name}": getattr(backed, name) for name in _FACE_FIELDS}
        try:
            write_archive(self.path, _KIND, VERSION, header, arrays)
            self.has_failed = False
        except JaxpruneError as error:  # a checkpoint must not make a solve less safe than having none
            if not self._has_warned:
                warnings.warn(f"{error}. The solve goes on, and will try again", JaxpruneWarning, stacklevel=2)
            self.has_failed = self._has_warned = True
        self._saved_at = time.monotonic()
        self._seconds_saving += self._saved_at - began

    def load(self) -> State | None:
        """What the file holds, or None if there is no file yet."""
        if not os.path.exists(self.path):
            return None
        version, header, arrays = read_archive(self.path, _KIND, VERSION)
        try:
            self._check_identity(version, header)
            self._searches = {start: under(f"{start}.", arrays) for start in header.get("other_starts", ())}
            if search := under("search.", arrays):
                self._searches[header["identity"]["start"]] = search
            return State(
                _run(header, arrays), _unfinished(header["unfinished"], arrays), self._searches.get(self._start)
            )
        except (AttributeError, KeyError, TypeError) as error:
            raise InputError(f"the checkpoint {self.path} is damaged: {error!r}") from None

    def _models(self, backups: int) -> list[str]:
        """The digest of the model of each of the first backups, or of the only model without a horizon."""
        count = min(max(1, backups), self._request.horizon or 1)
        return [self._digest(self._request.model_after(done)) for done in range(count)]

    def _check_identity(self, version: int, header: dict[str, Any]) -> None:
        identity = {"scope": "all", "searched_steps": None} | header["identity"]
        if version == 1:
            same_model = all(dense_digest(model) == identity["model"] for model in self._request.distinct_models)
        else:
            models = self._models(len(header["models"]))
            same_model = models == header["models"][: len(models)]
        identity["model"] = same_model
        asked = self._identity | {"model": True}
        if self._request.scope == "all":  # exact backups serve every start belief
            del asked["start"]
        for name in filter(asked.__contains__, _DIFFERENCES):
            if (stored := identity[name]) != asked[name]:
                words = {"stored": stored, "asked": asked[name], "with": "with" if stored else "without"}
                raise InputError(
                    f"the checkpoint {self.path} is for {_DIFFERENCES[name].format(**words)}: "
                    "repeat that solve, or name another file"
                )


def _run(header: dict[str, Any], arrays: Arrays) -> Run | None:
    if "stages" not in header:
        return None
    return Run(
        tuple(stored_stage(arrays, f"stage{number}_") for number in range(header["stages"])),
        history=tuple(Iteration(**iteration) for iteration in header["history"]),
        source=arrays.get("source"),
        beliefs=arrays.get("beliefs"),
        **header["figures"],
    )


def _unfinished(stored: dict[str, Any] | None, arrays: Arrays) -> Unfinished | None:
    if stored is None:
        return None
    is_old = "faces" not in stored  # then there is one face, and a part has a choice for every observation
    source = [arrays["unfinished_source"]] if is_old else [arrays[f"source{face}"] for face in range(stored["faces"])]
    state = Unfinished(source, stored["epsilon"])
    for number, entry in enumerate(stored["parts"]):
        face, (action, observations, loss) = 0 if is_old else entry[0], entry[-3:]
        vectors, choices, witnesses = (arrays[f"part{number}_{name}"] for name in _PART_FIELDS)
        part = Part(tuple(observations), vectors, choices[:, observations] if is_old else choices, witnesses, loss)
        state.parts[face, action] = (*state.parts.get((face, action), ()), part)
    for face, loss in stored.get("done", ()):
        state.done[face] = Backed(**{name: arrays[f"face{face}_{name}"] for name in _FACE_FIELDS}, loss=loss)
    return state
