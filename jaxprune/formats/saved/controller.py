"""The stored form of a stochastic controller. Every released version must keep opening.

Axis letters: N nodes, S states, Z observations, C choices, L targets of one link.
"""

from typing import Any, TypeVar

import numpy as np

from jaxprune.arrays import as_floats
from jaxprune.atomic import FilePath
from jaxprune.bellman.graph import Graph
from jaxprune.errors import InputError
from jaxprune.formats.saved.archive import making_sense_of, read_archive, write_archive
from jaxprune.model.pomdp import POMDP
from jaxprune.model.sparse import SparseMatrix
from jaxprune.model.stored import from_arrays, to_arrays
from jaxprune.policy.stochastic import Controller, Improvement
from jaxprune.policy.vectors import checked_vectors
from jaxprune.runtime.stats import Stats

Loaded = TypeVar("Loaded", bound=Controller)

_KIND, _VERSION = "controller", 1
_SUM_TOLERANCE = 1e-9


def write_controller(controller: Controller, path: FilePath) -> None:
    described, arrays = to_arrays(controller.model)
    header = {
        "model": described,
        "status": controller.status,
        "seconds": controller.seconds,
        "stats": controller.stats.as_dict(),
        "history": [step._asdict() for step in controller.history],
    }
    arrays |= {
        "vectors": controller.vectors,
        "action_probabilities": controller.action_probabilities,
        "targets": controller.graph.targets,
        "chances": controller.graph.chances,
    }
    write_archive(path, _KIND, _VERSION, header, arrays)


def read_controller(path: FilePath, kind: type[Loaded] = Controller) -> Loaded:  # type: ignore[assignment]
    _, header, arrays = read_archive(path, _KIND, _VERSION)
    with making_sense_of(path, _KIND):
        model = from_arrays(header["model"], arrays)
        vectors = checked_vectors(model, arrays["vectors"], "the vectors")
        return kind(
            model=model,
            graph=_graph(model, len(vectors), arrays),
            vectors=vectors,
            status=header["status"],
            stats=Stats.from_dict(header["stats"]),
            history=tuple(Improvement(**step) for step in header["history"]),
            seconds=header["seconds"],
        )


def _graph(model: POMDP, nodes: int, arrays: dict[str, Any]) -> Graph:
    actions = as_floats(arrays["action_probabilities"], "action_probabilities", "node action")
    chances, targets = as_floats(arrays["chances"], "chances", "choice observation target"), arrays["targets"]
    links = np.count_nonzero(actions), model.num_observations
    if actions.shape != (nodes, model.num_actions) or chances.shape[:2] != links or targets.shape != chances.shape:
        raise InputError("its tables do not fit each other or the model")
    if targets.dtype.kind != "i" or targets.min() < 0 or targets.max() >= nodes:
        raise InputError(f"its targets must be nodes from 0 to {nodes - 1}")
    for name, rows in [("action_probabilities", actions), ("chances", chances)]:
        if rows.min() < 0 or np.abs(rows.sum(-1) - 1).max() > _SUM_TOLERANCE:
            raise InputError(f"each row of {name} must be probabilities that sum to 1")
    return Graph(SparseMatrix.from_dense(actions), targets.astype(np.int64), chances)
