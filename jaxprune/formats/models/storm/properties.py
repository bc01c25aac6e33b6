"""Properties as PRISM and Storm write them, and the model whose total reward or cost is a property's value."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Mask
from jaxprune.errors import InputError
from jaxprune.formats.models.storm.loops import Choices
from jaxprune.formats.text import tidy
from jaxprune.model.goals import ending_in, probability_of
from jaxprune.model.names import quote, unknown
from jaxprune.model.pomdp import POMDP

StateLabels = Mapping[str, Sequence[int]]  # the states that have each label

_NAME = r'(?:\{\s*"([^"]*)"\s*\})?'
_QUERY = rf'(?:"[^"]*"\s*:\s*)?([PR])\s*{_NAME}\s*(min|max)\s*{_NAME}\s*=\s*\?\s*\[(.*)\]\s*;?'
_QUOTES = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u2032", "\"\"\"'''")
_EXPECTED = """expected Pmax, Pmin, Rmin or Rmax, with F or U, such as 'Pmax=? ["safe" U "goal"]'"""
_DEEPEST = 100


class Property(NamedTuple):
    """The least or greatest probability of `safe U goal`, or expected reward until then."""

    is_probability: bool
    minimise: bool
    reward_model: str | None
    safe: str
    goal: str

    @classmethod
    def parse(cls, text: Any) -> "Property":
        if not isinstance(text, str):
            raise InputError(f"prop must be text, but is a {type(text).__name__}; {_EXPECTED}")
        text = straight_quotes(tidy(text)).strip()
        refusal = f"the property {quote(text)} is not supported"
        if not (match := re.fullmatch(_QUERY, text, re.DOTALL)) or (match[1] == "P" and (match[2] or match[4])):
            raise InputError(f"{refusal}: {_EXPECTED}")
        path = _unwrapped(match[5])
        bare = _without_labels(path)
        if re.search(r"\b[FU]\s*[<>=\[{^]", bare):
            raise InputError(f"{refusal}: F and U take no bound here; --horizon limits the number of steps")
        operators = list(re.finditer(r"\b(?:[FUGXW]|[PR](?:min|max)?(?=\s*[<>=].*\[))\b", bare))
        if len(operators) != 1 or (operator := operators[0])[0] not in "FU":
            raise InputError(f"{refusal}: {_EXPECTED}")
        safe, goal = path[: operator.start()].strip(), path[operator.end() :].strip()
        if not goal or bool(safe) != (operator[0] == "U") or bare.count("(") > _DEEPEST:
            raise InputError(f"{refusal}: {_EXPECTED}")
        return cls(match[1] == "P", match[3] == "min", match[2] or match[4], safe or "true", goal)

    def ends(self, labels: StateLabels, num_states: int) -> tuple[Mask, Mask]:
        """The states [S] in which a run has succeeded, and those [S] in which it has failed."""
        goal = _satisfying(self.goal, labels, num_states)
        return goal, ~(goal | _satisfying(self.safe, labels, num_states))

    def objective(self, model: POMDP, goal: Mask, avoid: Mask) -> POMDP:
        """The model to solve. For a reward, a run that misses the goal counts as infinite, which no total can say."""
        if self.is_probability:
            return probability_of(model, goal, avoid, self.minimise)
        choices, start = Choices(model.transitions), model.start > 0
        chosen = model.allowed & ~(goal | avoid)
        if self.minimise:
            chosen = choices.sure_of(goal, chosen)
        reached = choices.reached(start, chosen)
        chosen &= reached
        if (lost := reached & ~goal & ~chosen.any(axis=0)).any():
            state = quote(model.state_names[lost.argmax()])
            cause = (
                f"no policy is sure to reach it from state {state}" if self.minimise else f"a run can end in {state}"
            )
            raise InputError(f"the value is infinite, since a run that misses the goal counts as infinite and {cause}")
        if loop := choices.on_a_loop(chosen & (model.rewards <= 0) if self.minimise else chosen):
            raise InputError(
                f"action {quote(model.action_names[loop[0]])} in state {quote(model.state_names[loop[1]])} is on a "
                f"{'free ' * self.minimise}loop outside the goal. A run that stays there counts as infinite under "
                + ("Rmin, but would cost nothing here; give the loop a cost" if self.minimise else "Rmax")
            )
        return ending_in(model, chosen.sum(axis=0) == 0, np.where(chosen, model.rewards, 0.0), chosen, self.minimise)


def straight_quotes(text: str) -> str:
    return text if text.isascii() else text.translate(_QUOTES)


def _satisfying(formula: str, labels: StateLabels, num_states: int) -> Mask:
    """The states [S] where a Boolean formula over labels holds. Storm labels an expression by its text."""
    formula = _unwrapped(formula)
    name = formula[1:-1] if re.fullmatch(r'"[^"]*"', formula) else formula
    found = name if name in labels else next((label for label in labels if _squeezed(label) == _squeezed(name)), None)
    if formula in ("true", "false") or found is not None:
        mask = np.full(num_states, formula == "true")
        mask[list(labels.get(found or "", ()))] = True
        return mask
    for operator in ("=>", "|", "&"):
        if len(parts := _split(formula, operator)) > 1:
            masks = np.array([_satisfying(part, labels, num_states) for part in parts])
            if operator == "=>":
                masks[:-1] = ~masks[:-1]
            return masks.sum(axis=0) >= (len(masks) if operator == "&" else 1)
    if formula.startswith("!"):
        rest = formula.lstrip("! ")
        return _satisfying(rest, labels, num_states) ^ bool(formula[: -len(rest)].count("!") % 2)
    if not formula or formula.count("(") != formula.count(")") or (name == formula and '"' in formula):
        raise InputError(f"cannot read {quote(formula)} in the property: expected labels joined by !, &, | or =>")
    hint = "" if name != formula or name.isidentifier() else "; the file has labels, but no variables"
    raise InputError(f"the property has an {unknown(name, list(labels), 'label')}{hint}")


def _squeezed(text: str) -> str:
    return "".join(_unwrapped(text).split())


def _without_labels(formula: str) -> str:
    """The same length, with nothing between quotes that could be taken for an operator."""
    return re.sub(r'"[^"]*"', lambda label: '"' * len(label[0]), formula)


def _depths(formula: str) -> list[int]:
    """How many brackets are open after each character."""
    return np.cumsum([(char == "(") - (char == ")") for char in _without_labels(formula)]).tolist()


def _unwrapped(formula: str) -> str:
    formula = formula.strip()
    while formula.startswith("(") and formula.endswith(")") and 0 not in _depths(formula)[:-1]:
        formula = formula[1:-1].strip()
    return formula


def _split(formula: str, operator: str) -> list[str]:
    depths = _depths(formula)
    cuts = [m.start() for m in re.finditer(f"(?<!<){re.escape(operator)}", _without_labels(formula))]
    cuts = [cut for cut in cuts if not depths[cut]]
    return [
        formula[first + len(operator) : end] for first, end in zip([-len(operator), *cuts], [*cuts, None], strict=True)
    ]
