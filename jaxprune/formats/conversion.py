"""From one format to another."""

from jaxprune.atomic import FilePath, check_writable
from jaxprune.errors import InputError
from jaxprune.formats.files import suffix, warn
from jaxprune.formats.models.files import read_model, write_model
from jaxprune.formats.policies.files import POLICY_SUFFIXES, read_policy, write_policy
from jaxprune.formats.vectors.files import (
    VECTOR_SUFFIXES,
    read_vector_sets,
    read_vectors,
    write_vector_sets,
    write_vectors,
)


def convert(source: FilePath, target: FilePath, *, normalize: bool = False) -> None:
    """Write the model, policy or vectors in `source` in the format that the suffix of `target` names."""
    have, want = suffix(source), suffix(target)
    if want not in (".pomdp", *POLICY_SUFFIXES, *VECTOR_SUFFIXES):
        formats = ", ".join((".POMDP", *POLICY_SUFFIXES, *VECTOR_SUFFIXES))
        raise InputError(f"cannot write {target}: its suffix must name a format that is written, one of {formats}")
    if have in (".pomdp", ".pomdpx") and want != ".pomdp":
        raise InputError(f"cannot convert the model {source} to {want}: a model is written as .POMDP")
    check_writable(target)
    if want == ".pomdp":
        write_model(read_model(source, normalize=normalize), target)
    elif want == ".npz":
        found = read_vector_sets(source)
        write_vector_sets(found.sets, found.names, target)
    elif want in VECTOR_SUFFIXES:
        write_vectors(read_vectors(source), target)
    elif have not in VECTOR_SUFFIXES:
        write_policy(read_policy(source), target)
    elif want == ".alpha":
        write_vectors(read_vectors(source), target)
        warn(target, f"{source} has no actions, so every vector was given action 0")
    else:
        raise InputError(f"cannot convert {source} to {want}: it has vectors but no actions")
