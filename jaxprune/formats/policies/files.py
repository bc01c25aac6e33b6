"""Reading and writing policies, in whichever format the file has."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxprune.arrays import Floats, Ints, as_reals, refuse_entries
from jaxprune.atomic import FilePath, as_path
from jaxprune.errors import InputError, JaxpruneWarning
from jaxprune.formats import sizes
from jaxprune.formats.files import read_bytes, reading, suffix, warn_if_unreadable, write_blocks
from jaxprune.formats.numbers import check_number_count
from jaxprune.formats.policies.alpha import ALPHA_BYTES, alpha_blocks, parse_alpha
from jaxprune.formats.policies.graph import graph_blocks, parse_graph
from jaxprune.formats.policies.zmdp import is_zmdp, parse_zmdp
from jaxprune.formats.saved.contents import read_saved, saved_kind
from jaxprune.formats.text import is_xml, plain_text, reserve_for_text
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.faces import FacePolicy
from jaxprune.policy.vectors import Policy, as_indices, check_links

if TYPE_CHECKING:
    from jaxprune.formats.policies.sarsop import ObsValues

POLICY_SUFFIXES = (".alpha", ".pg", ".policy")
DRAWING_SUFFIXES = (".dot", ".gv")

_BLOCK = 1 << 20  # entries of full vectors that are built at once from short ones


def read_policy(path: FilePath, *, model: POMDP | None = None) -> Policy:
    """Read an `.alpha` file, a `.pg` file with the `.alpha` beside it, or the `.policy` of SARSOP or ZMDP.

    An `.alpha` file gets successors from the `.pg` beside it when that one fits. With `model`, the policy is checked
    against it, and an `.alpha` file may name its actions.
    """
    if suffix(path) == ".pg":
        partner = _beside(path, ".alpha")
        if os.path.exists(path) and not os.path.exists(partner):
            raise InputError(f"{path}: a .pg file holds no vectors, and {partner} is not beside it")
        return _linked(_read_nodes(partner, model), path, model) if os.path.exists(path) else _read_nodes(path, model)
    policy = _read_nodes(path, model)
    for partner in filter(os.path.isfile, companions(path)):
        with suppress(InputError):  # left over from another run; reading the .pg itself gives the reason
            linked = _linked(policy, partner, model)
            if not partner.lower().removesuffix(".gz")[-1].isdigit():  # only a numbered stage points into another file
                check_links(linked, len(linked.actions))
            return linked
    return policy


def companions(path: FilePath) -> list[str]:
    """The other files that reading a policy from `path` reads."""
    wanted = {".alpha": ".pg", ".pg": ".alpha"}.get(suffix(path))
    return [_beside(path, wanted)] if wanted and os.path.exists(_beside(path, wanted)) else []


class Nodes(NamedTuple):
    """A policy as its file has it."""

    actions: Ints | list[str]  # [K] names stay names where no model can number them
    vectors: Floats  # [K, S], or with `obs_values` only the states of each one's own
    obs_values: "ObsValues | None" = None
    is_zmdp: bool = False

    def policy(self) -> Policy:
        if isinstance(self.actions, list):
            name = next(action for action in self.actions if not action.isdigit())
            raise InputError(f"actions are named, as in {quote(name)}, so the model is needed (--model, or model=)")
        return (
            self.obs_values.policy(self.vectors, self.actions)
            if self.obs_values
            else Policy(self.vectors, self.actions)
        )


def parse_nodes(data: bytes, model: POMDP | None) -> Nodes:
    """In the format that the content shows."""
    reserve_for_text(data)
    if is_xml(data):
        from jaxprune.formats.policies.sarsop import parse_sarsop

        nodes = Nodes(*parse_sarsop(data, model))
    elif is_zmdp(text := plain_text(data)):
        nodes = Nodes(*parse_zmdp(text, model), is_zmdp=True)
    else:
        nodes = Nodes(*parse_alpha(text, model))
    if not isinstance(nodes.actions, list):
        _checked(nodes.policy(), model)
    return nodes


def write_policy(policy: Any, path: FilePath, *, model: POMDP | None = None) -> None:
    """Write a `Policy` or a `Solution` as `.alpha`, `.pg`, SARSOP's `.policy` or Graphviz's `.dot`, by the suffix."""
    model = getattr(policy, "model", None) if model is None else model
    if suffix(path) in DRAWING_SUFFIXES:
        from jaxprune.formats.dot import write_dot

        return write_dot(policy, path, model)
    if suffix(path) not in POLICY_SUFFIXES:
        raise InputError(f"cannot write {path}: the name of a policy file must end in .alpha, .pg, .policy or .dot")
    if suffix(path) == ".policy" and model and model.discount == 1 and getattr(policy, "horizon", 0) is None:
        message = f"{path} cannot hold the policy's graph, and without a discount its vectors alone may circle for ever"
        warnings.warn(f"{message}: save the solution too", JaxpruneWarning, stacklevel=2)
    policy = _checked(getattr(policy, "policy", policy), model)
    if suffix(path) == ".alpha":
        warn_if_unreadable(path, len(policy.actions) * _width(policy), ALPHA_BYTES)
        write_blocks(path, alpha_blocks(policy.actions.tolist(), _vector_blocks(policy)))
    elif suffix(path) == ".pg":
        if policy.successors is None:
            raise InputError(f"cannot write {path}: the policy has vectors and actions, but no graph of successors")
        shape = (len(policy.actions), *np.shape(policy.successors)[-1:])
        successors = as_indices(policy.successors, "the policy's successors", shape)
        refuse_entries(successors, successors < 0, "nodes are numbered from 0", "node observation")
        write_blocks(path, graph_blocks(policy.actions, successors))
    else:
        from jaxprune.formats.policies.sarsop import sarsop_blocks

        write_blocks(path, sarsop_blocks(policy, model, path))


def _checked(policy: Any, model: POMDP | None) -> Policy:
    if hasattr(policy, "action_probabilities"):
        raise InputError("a controller draws its actions at random, so it is no policy of vectors: write it as .dot")
    if hasattr(policy, "policies"):
        raise InputError(f"a {type(policy).__name__} has several policies, and this file holds one: write one of them")
    if not isinstance(policy, Policy):
        raise InputError(f"write_policy takes a policy and then a path, but was given a {type(policy).__name__} first")
    if not isinstance(policy, FacePolicy):
        vectors = as_reals(policy.vectors, "the policy's vectors", "vector state")
        refuse_entries(vectors, ~(vectors < np.inf), "the policy's vectors must be finite or -inf", "vector state")
        policy = Policy(vectors, as_indices(policy.actions, "the policy's actions", (len(vectors),)), policy.successors)
    actions, states = policy.actions, _width(policy)
    if not len(actions) * states:
        raise InputError("the policy has no vectors")
    if model and states != model.num_states:
        raise InputError(f"the vectors have {states} entries, but the model has {model.num_states} states")
    if (bad := (actions < 0) | (actions >= (model.num_actions if model else np.inf))).any():
        known = f"the model's actions are 0 to {model.num_actions - 1}" if model else "actions are numbered from 0"
        raise InputError(f"vector {bad.argmax()} has action {actions[bad.argmax()]}, but {known}")
    return policy


def _width(policy: Policy) -> int:
    return policy.num_states if isinstance(policy, FacePolicy) else policy.vectors.shape[1]


def _vector_blocks(policy: Policy) -> Iterator[Floats]:
    if not isinstance(policy, FacePolicy):
        yield policy.vectors
        return
    numbers, step = np.arange(len(policy.actions)), max(1, _BLOCK // policy.num_states)
    for first in range(0, len(numbers), step):
        yield policy.rows(numbers[first : first + step])


def _read_nodes(path: FilePath, model: POMDP | None) -> Policy:
    if saved_kind(path):
        saved = read_saved(path)
        with reading(path):
            return _checked(getattr(saved, "policy", saved), model)
    with reading(path):
        return parse_nodes(read_bytes(path, sizes.DATA_BYTES, check_number_count), model).policy()


def _linked(policy: Policy, path: FilePath, model: POMDP | None) -> Policy:
    """With the successors in the `.pg` file at `path`."""
    with reading(path):
        actions, successors = parse_graph(plain_text(read_bytes(path, sizes.DATA_BYTES)))
        if len(actions) != len(policy.actions):
            raise InputError(
                f"the graph has {len(actions)} nodes, but its .alpha file has {len(policy.actions)} vectors"
            )
        if (differs := actions != policy.actions).any():
            node = differs.argmax()
            raise InputError(
                f"node {node} has action {actions[node]} here, but {policy.actions[node]} in the .alpha file"
            )
        if model and successors.shape[1] != model.num_observations:
            found = f"each node has {successors.shape[1]} successors"
            raise InputError(f"{found}, but the model has {model.num_observations} observations")
    return Policy(policy.vectors, policy.actions, successors)


def _beside(path: FilePath, wanted: str) -> str:
    """The name with `.alpha` or `.pg` replaced by `wanted`, keeping a stage's number and `.gz`."""
    return re.sub(r"\.(?:alpha|pg)(?=[0-9]*(?:\.gz)?\Z)", wanted, as_path(path), flags=re.IGNORECASE)
