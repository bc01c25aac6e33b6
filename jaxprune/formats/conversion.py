"""From one format to another."""

from typing import Any

from jaxprune.atomic import FilePath, as_path, check_writable
from jaxprune.errors import InputError
from jaxprune.formats.files import suffix, warn
from jaxprune.formats.models.files import MODEL_SUFFIXES, PRISM_SUFFIXES, read_model, write_model
from jaxprune.formats.policies.files import DRAWING_SUFFIXES, POLICY_SUFFIXES, read_policy, write_policy
from jaxprune.formats.policies.stages import read_stages
from jaxprune.formats.saved.contents import read_saved, saved_kind
from jaxprune.formats.vectors.files import VECTOR_SUFFIXES, read_as_stored, write_sets
from jaxprune.model.pomdp import POMDP


def convert(
    source: FilePath,
    target: FilePath,
    *,
    normalize: bool = False,
    discount: float | None = None,
    model: POMDP | None = None,
    keep_labels: bool = False,
) -> None:
    """Write the model, policy or vectors in `source` in the format that the suffix of `target` names.

    `model` is the one that a policy or a table belongs to. A saved solution brings its own.
    """
    have, want = suffix(source), suffix(target)
    if want not in (written := (*MODEL_SUFFIXES, *POLICY_SUFFIXES, *DRAWING_SUFFIXES, *VECTOR_SUFFIXES)):
        formats = ", ".join(written).replace(".pomdp,", ".POMDP,")
        raise InputError(f"cannot write {target}: its suffix must name a format that is written, one of {formats}")
    kind = saved_kind(source)
    if have in (*MODEL_SUFFIXES, *PRISM_SUFFIXES, ".dpomdp") and want not in MODEL_SUFFIXES and not kind:
        raise InputError(f"cannot convert the model {source} to {want}: a model is written as .POMDP, .pomdpx or .drn")
    check_writable(target)
    is_table = have in VECTOR_SUFFIXES and not kind
    if want in MODEL_SUFFIXES:
        found = _saved_model(source, discount) if kind else read_model(source, normalize=normalize, discount=discount)
        write_model(found, target)
    elif is_table and want not in (*VECTOR_SUFFIXES, ".alpha"):
        raise InputError(f"cannot convert {source} to {want}: it has vectors but no actions")
    elif want in VECTOR_SUFFIXES or (want in (".alpha", ".policy") and not kind):
        write_sets(read_as_stored(source, model), target, keep_labels, model)
    else:
        write_policy(read_saved(source) if kind else _policy(source, want, model), target, model=model)


def _saved_model(source: FilePath, discount: float | None) -> POMDP:
    saved = read_saved(source, mixture=True)
    if getattr(saved, "stage_models", ()) or len(getattr(saved, "models", ())) > 1:
        warn(source, "the model changes with time, and only that of the first step was written")
    return saved.model if discount is None else saved.model.with_discount(discount)


def _policy(source: FilePath, want: str, model: POMDP | None) -> Any:
    """The graph of a finite horizon points into the stages beside it, so a drawing needs them all."""
    policy = read_policy(source, model=model)
    return (want in DRAWING_SUFFIXES and read_stages(as_path(source), policy, model)) or policy
