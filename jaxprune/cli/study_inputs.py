"""What `evaluate`, `simulate` and `solve --budget` read: any form of policy, and tables by action and state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxprune.cli import console, inputs
from jaxprune.errors import InputError
from jaxprune.formats.files import reading, saved_kind, suffix
from jaxprune.formats.policies.stages import read_stages
from jaxprune.formats.policies.written import read_json
from jaxprune.formats.saved.contents import read_saved
from jaxprune.formats.vectors.files import read_vector_sets
from jaxprune.model.names import first_repeat, quote
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.policy.evaluation.tables import checked_outcomes
from jaxprune.policy.running.plan import Runnable, make_plans
from jaxprune.policy.vectors import Policy


def read_runnable(path: str, model: POMDP) -> Runnable:
    if saved_kind(path) in ("mixture", "controller"):
        return read_saved(path, mixture=True)  # type: ignore[no-any-return]
    if suffix(path) == ".json":
        written = read_json(path)
        with reading(path):
            make_plans(model, written, None)
        return written
    policy = inputs.read_policy_or_solution(path, model)
    if not isinstance(policy, Policy) or (stages := read_stages(path, policy, model)) is None:
        return policy
    if _has_terminal_values(stages[0], model):
        console.warn(
            f"{path} was solved with terminal values, or for other rewards. The claimed value includes terminal "
            "values and the mean does not; a file from `solve --save` keeps them"
        )
    return stages


def read_table(path: str, models: Sequence[POMDP], kind: str, name: str) -> Any:
    """A row for each action and a column for each state, or the other way round if both are named. Or JSON."""
    model = models[0]
    table = read_json(path) if suffix(path) == ".json" else _by_labels(path, model)
    with reading(path):
        checked_outcomes(models, {name: table}, kind)
    return table


def _by_labels(path: str, model: POMDP) -> Any:
    found = read_vector_sets(path)
    if found.is_batch:
        return np.array(found.sets) if len({table.shape for table in found.sets}) == 1 else found.sets
    table, header = found.sets[0], None if found.labels.is_comment else found.labels.states
    rows = [row[0] for row in found.labels.rows] or None
    if header and set(header) != set(model.state_names) and set(header) <= set(model.action_names):
        table, header, rows = table.T, rows, header
    for names in (rows, header):
        if names and (repeat := first_repeat(names)) is not None:
            raise InputError(f"{path}: the table names {quote(names[repeat])} twice")
    by_action = [dict(zip(header, row, strict=True)) for row in table.tolist()] if header else list(table)
    return dict(zip(rows, by_action, strict=True)) if rows else by_action


def _has_terminal_values(last: Policy, model: POMDP) -> bool:
    """Whether the last step's vectors are other than its rewards, or off a face than the worst reward."""
    vectors, slack = last.vectors, (1e-9, 1e-6 * reward_scale(model))
    rewards, worst = model.signed_rewards[last.actions], model.signed_rewards.min(0)
    return not (np.isclose(vectors, rewards, *slack) | np.isclose(vectors, worst, *slack) | np.isneginf(worst)).all()
