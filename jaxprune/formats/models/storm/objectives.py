"""From a model file and what its reader was asked, a property or a goal, to the model that answers it."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxprune.errors import InputError
from jaxprune.formats.models.storm.prism import built
from jaxprune.formats.models.storm.properties import Property, StateLabels
from jaxprune.formats.models.storm.reader import Listing
from jaxprune.model.goals import ending_in
from jaxprune.model.names import listing
from jaxprune.model.pomdp import POMDP


class Question(NamedTuple):
    """`goal` and `avoid` are as on the command line: labels, states' names or indices, with commas between them."""

    prop: Any = None
    constants: Any = None
    goal: str | None = None
    avoid: str | None = None

    def check(self, is_prism: bool) -> None:
        if self.avoid is not None and self.goal is None:
            raise InputError("--avoid needs --goal")
        if self.goal is not None and self.prop is not None:
            raise InputError("--goal and --prop each say what to optimise; give only one")
        if self.constants and not is_prism:
            raise InputError("only a program in the PRISM language has constants, and this file is not one")

    def of_model(self, model: POMDP, labels: StateLabels | None = None) -> POMDP:
        """In a file without labels, a state's name is its label."""
        labels = {name: [state] for state, name in enumerate(model.state_names)} | dict(labels or {})
        if self.goal is not None:
            return model.reaching(_states(self.goal, labels), _states(self.avoid or "", labels))
        if self.prop is None:
            return model
        prop = Property.parse(self.prop)
        if prop.reward_model is not None:
            raise InputError("the model has one table of rewards, without a name; write Rmin or Rmax")
        return prop.objective(model, *prop.ends(labels, model.num_states))

    def of_storm_file(self, text: str, is_prism: bool, normalize: bool, discounted: bool) -> tuple[POMDP, list[str]]:
        """The model, and what had to be assumed."""
        prop = None if self.prop is None else Property.parse(self.prop)
        if is_prism:
            text, prop = built(text, prop, self.constants)
        try:
            file = Listing(text)
            if self.goal is not None:
                return self.of_model(file.model(None, [], False, normalize), file.labels), file.assumptions
            if prop is None and (not file.property or file.property.endswith("[C]")):
                return _total_reward(file, normalize, discounted), file.assumptions
            prop = prop or Property.parse(file.property)
            ends = prop.ends(file.labels, file.num_states)
            rewards = None if prop.is_probability else file.reward_model(prop.reward_model)
            return prop.objective(file.model(rewards, list(ends), prop.minimise, normalize), *ends), file.assumptions
        except InputError as error:  # the lines of what Storm built are not the user's
            raise InputError(re.sub(r"^line \d+: ", "", str(error))) if is_prism else error from None


def _total_reward(file: Listing, normalize: bool, discounted: bool) -> POMDP:
    if not file.property:
        labels = [label for label in file.labels if label not in ("init", "deadlock") and "jaxprune" not in label]
        if not discounted:
            raise InputError(
                """the file does not say what to optimise; give a property, such as --prop 'Pmax=? [F "goal"]' """
                f"(prop= in Python), or a discount to maximise its rewards. Its labels are: {listing(labels) or 'none'}"
            )
        file.assumptions.append(
            "without a property, " + ("rewards are maximised" if file.reward_models else "every reward is 0")
        )
    cost = (file.property or "").startswith("Rmin")
    model = file.model(file.reward_model(None) if file.reward_models else None, [], cost, normalize)
    return ending_in(model, np.zeros(model.num_states, bool), model.rewards, model.allowed, cost)


def _states(text: str, labels: StateLabels) -> list[int | str]:
    """A label beats a state's name, and that beats an index. What is none of them is left for the model to refuse."""
    words = [text] if text in labels else [word.strip() for word in text.split(",") if word.strip()]
    return [state for word in words for state in labels.get(word, [int(word) if word.isdecimal() else word])]
