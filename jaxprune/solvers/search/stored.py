"""A search as plain arrays, for checkpoints and saved solutions. Version 2 added horizons and total rewards."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxprune.errors import InputError
from jaxprune.solvers.search.lower.vectors import Lower
from jaxprune.solvers.search.objectives.objective import Objective
from jaxprune.solvers.search.upper.graph import EDGES, NODES, STORED_AS, Upper

VERSION = 2


def check_version(arrays: Mapping[str, Any]) -> None:
    if not 1 <= (version := int(arrays["version"])) <= VERSION:
        raise InputError(f"the stored search has version {version}, but this release reads 1 to {VERSION}")


def has_begun(arrays: Mapping[str, Any]) -> bool:
    return "states" in arrays


def lower_arrays(lower: Lower) -> dict[str, Any]:
    kept = lower.closure(np.flatnonzero(lower.table.active))
    arrays = {f"vector_{name}": getattr(lower.table, name)[kept] for name in lower.table.whole}
    numbers = (np.cumsum(kept) - 1).astype(np.int32)
    return arrays | {"vector_links": numbers[arrays["vector_links"]], "start_vectors": numbers[lower.roots]}


def restore_upper(objective: Objective, arrays: Mapping[str, Any], afresh: bool = False) -> Upper:
    """The stored upper bound. Its shape is checked, but not its values. With `afresh`, no stored value is used."""
    model = objective.model
    require(((arrays["states"] >= 0) & (arrays["states"] < model.num_states)).all(), "its faces hold unknown states")
    space = objective.space(np.split(arrays["states"], np.cumsum(arrays["sizes"])[:-1]))
    layout, informed = space.layout, None if afresh else arrays.get("informed")
    numbers = [arrays[name] for name in ("informed", "node_beliefs", "node_values", "edge_weights") if name in arrays]
    require(all(np.isfinite(array).all() for array in numbers), "some of its numbers are not finite")
    require(informed is None or informed.shape == model.signed_rewards.shape, "it is for another model")
    upper = objective.upper(space, informed)
    nodes, edges = (
        {name: arrays[f"{kind}_{STORED_AS.get(name, name)}"] for name in names}
        for kind, names in [("node", NODES), ("edge", EDGES)]
    )
    count, actions, owners, moves = len(nodes["faces"]), layout.num_actions, edges["owners"], layout.moves
    indices = [nodes["faces"], nodes["beliefs"], owners, edges["terms"], edges["weights"], arrays["roots"]]
    require(all(array.min(initial=0) >= 0 for array in indices), "it has a negative weight or number")
    require(edges["terms"].max(initial=0) < max(count, 1), "an edge names an unknown belief")
    require((np.abs(nodes["beliefs"].sum(1) - 1) < 1e-9).all(), "a belief does not sum to 1")
    require(not nodes["beliefs"][~layout.real[nodes["faces"]]].any(), "a belief leaves its face")
    require(layout.acts[nodes["faces"][owners // actions]].all(), "an edge goes beyond the horizon")
    choices, segments = layout.choices(nodes["faces"][owners // actions], owners % actions), edges["segments"]
    offsets = edges["emissions"] - moves.first_emission[segments]
    fits = (moves.segment_starts[choices] <= segments) & (segments < moves.segment_starts[choices + 1])
    fits &= (offsets >= 0) & (offsets < moves.num_emissions[segments])
    keys = owners.astype(np.int64) * layout.num_links + moves.first_link[segments] + offsets
    require(fits.all() and (np.diff(keys) > 0).all(), "an edge is repeated, or is no outcome of its action")
    counts = np.bincount(owners, minlength=count * actions)
    spans = {"firsts": (np.cumsum(counts) - counts).reshape(-1, actions), "counts": counts.reshape(-1, actions)}
    upper.nodes.make_room(count)
    upper.edges.make_room(len(owners))
    if count:
        upper.nodes.append(count, **upper.rows_for(nodes["beliefs"], nodes["faces"]) | nodes | spans)
        upper.edges.append(len(owners), **edges)
        upper.remember(0)
        upper.forget_values() if afresh else upper.lower_corners()
    upper.roots = arrays["roots"]
    return upper


def restore_lower(lower: Lower, arrays: Mapping[str, Any]) -> Lower:
    count = len(arrays["vector_faces"])
    lower.table.make_room(count)
    lower.table.append(count, **{name: arrays[f"vector_{name}"] for name in lower.table.whole})
    lower.roots = arrays["start_vectors"].astype(np.int64)
    return lower


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise InputError(f"the proof of the search's bounds is malformed: {fault}")
