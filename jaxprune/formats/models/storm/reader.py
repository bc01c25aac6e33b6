"""A model from a DRN file, which lists each state, its choices and their successors."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line
from jaxprune.formats.models.forbidden import RewardNotation
from jaxprune.formats.models.storm.properties import straight_quotes
from jaxprune.formats.models.tables import split_actions
from jaxprune.formats.numbers import not_a_number, parse_index, parse_number
from jaxprune.model.names import first_repeat, listing, quote, unknown
from jaxprune.model.pomdp import POMDP
from jaxprune.model.probabilities import RowError
from jaxprune.model.sparse import SparseMatrix

PROPERTY_NOTE = "// Property:"
_SECTIONS = ("type", "value_type", "parameters", "placeholders", "reward_models", "nr_states", "nr_choices", "model")
_STATE = re.compile(r"(\S+?)\s*(?:\{([^}]*)\})?\s*(?:\[([^\]]*)\])?\s*(?:\{([^}]*)\})?(?:\s+(.*))?")
_CHOICE = re.compile(r"([^\[]*?)\s*(?:\[([^\]]*)\])?")
_BLOCK = 1 << 20  # characters that are split into lines at once


class Listing:
    """What a DRN file says of its S states and C choices. Choices of the same name are the same action."""

    def __init__(self, text: str) -> None:
        self.labels: dict[str, list[int]] = {}
        self.assumptions: list[str] = []
        note = re.search(rf"(?m)^{PROPERTY_NOTE}(.*)", text[:_BLOCK])
        self.property = note and note[1].strip()
        self._stand_in = RewardNotation.of(text[:_BLOCK], False).stand_in
        self._actions: dict[str, int] = {}
        self._names: list[str] = []  # [S] the values of the variables, where Storm wrote them
        self._state_lines, self._observations = array("q"), array("q")  # [S]
        self._choices = array("q")  # [C, 4] the line, the state, the action and the first successor
        self._rewards = array("d")  # [C, reward models]
        self._successors, self._chances = array("q"), array("d")  # [E]
        sizes.reserve(100 * text.count("\n"), "its states and transitions")
        lines = _lines(straight_quotes(text))
        counts = self._header(lines)
        self.num_states = counts["states"]
        self._body(lines)
        for kind, found in [("states", len(self._state_lines)), ("choices", len(self._choices) // 4)]:
            if counts.get(kind, found) != found:
                cause = "; it may be cut short" * (found < counts[kind])
                raise InputError(f"@nr_{kind} is {counts[kind]:,}, but the file lists {found:,} {kind}{cause}")

    def model(self, reward_model: int | None, ends: list[Mask], cost: bool, normalize: bool) -> POMDP:
        """With the rewards of one reward model. As in Storm, each of the `ends` [S] has its own observations."""
        size, width = self.num_states, max(1, len(self._actions))
        sizes.check_model_size(size, width, 1)
        lines, states, actions, firsts = np.array(self._choices).reshape(-1, 4).T
        if (idle := np.bincount(states, minlength=size) == 0).any():
            raise at_line(self._state_lines[idle.argmax()], f"state {idle.argmax()} has no action")
        owners = np.repeat(np.arange(len(lines)), np.diff(firsts, append=len(self._chances)))
        if (empty := np.bincount(owners, self._chances, len(lines)) == 0).any():
            raise at_line(lines[empty.argmax()], "the action has no successors")
        order = np.argsort(rows := (actions * size + states)[owners], kind="stable")
        cells = rows[order], np.array(self._successors)[order], np.array(self._chances)[order]
        rewards = np.full((width, size), math.inf if cost else -math.inf)
        paid = np.array(self._rewards).reshape(len(lines), -1)[:, reward_model or 0]
        allowed = paid != self._stand_in
        rewards[actions[allowed], states[allowed]] = 0.0 if reward_model is None else paid[allowed]
        observations, observation_names = self._refined(ends)
        seen = SparseMatrix((size, len(observation_names)), np.arange(size), observations, np.ones(size))
        try:
            model = POMDP(
                split_actions(*cells, width, (size, size)),
                [seen] * width,
                rewards,
                1.0,
                self._start(),
                cost,
                state_names=self._names if all(self._names) and first_repeat(self._names) is None else None,
                action_names=list(self._actions),
                observation_names=observation_names,
                normalize=normalize,
                visible=observations,
            )
        except RowError as error:
            raise at_line(lines[(actions == error.row[0]) & (states == error.row[1])][0], error) from None
        model.visible_names = () if model.visible is None else model.observation_names
        return model

    def reward_model(self, name: str | None) -> int:
        """The index of the named one, or else of the only one."""
        names = self.reward_models
        if (name or "") in names or (name is None and len(names) == 1):
            return names.index(name or "") if len(names) > 1 else 0
        if not any(names):
            raise InputError(f"the model has no {'rewards' if name is None else f'reward model {quote(name)}'}")
        if name is None:
            raise InputError(
                f'the model has the reward models {listing(names)}; name one, as in R{{"{names[0]}"}}min=?'
            )
        raise InputError(f"the property has an {unknown(name, names, 'reward model')}")

    def _start(self) -> Floats:
        if len(initial := self.labels.get("init", [])) != 1:
            raise InputError(f"exactly one state must have the label 'init', but {len(initial)} have it")
        return np.bincount(initial, minlength=self.num_states).astype(np.float64)

    def _refined(self, ends: list[Mask]) -> tuple[Ints, list[str]]:
        """Each state's observation [S], numbered from 0, and the observations' names."""
        kinds = sum((kind * end for kind, end in enumerate(ends, 1)), np.zeros(self.num_states, np.int64))
        pairs, observations = np.unique(np.array(self._observations) * 3 + kinds, return_inverse=True)
        numbers, kinds = np.divmod(pairs, 3)
        kinds[np.diff(numbers, prepend=-1) > 0] = 0  # the first of each keeps its name
        return observations, [f"{n}{('', '-goal', '-avoid')[kind]}" for n, kind in zip(numbers, kinds, strict=True)]

    def _header(self, lines: Iterator[tuple[int, str]]) -> dict[str, int]:
        """Reads up to `@model`, and gives the declared numbers of states and choices."""
        sections: dict[str, tuple[int, list[str]]] = {}
        words: list[str] = []
        for number, line in lines:
            line = line.partition("//")[0]
            if heading := re.match(r"@\s*(\w*)\s*:?", line):
                if (name := heading[1].lower()) not in _SECTIONS:
                    raise at_line(number, unknown(heading[1], _SECTIONS, "section"))
                if name == "model":
                    break
                if name in sections:
                    raise at_line(number, f"@{name} is given twice")
                sections[name], line = (number, words := []), line[heading.end() :]
            words += line.split()
        else:
            raise InputError("there is no '@model' line; the file may be cut short")
        if missing := [name for name in ("type", "nr_states") if name not in sections]:
            raise InputError(f"there is no '@{missing[0]}' line before '@model'")
        given = {name: " ".join(words) for name, (_, words) in sections.items()}
        if (kind := given["type"].upper()) not in ("POMDP", "MDP", "DTMC"):
            raise at_line(sections["type"][0], f"the type must be POMDP, MDP or DTMC, but is {quote(given['type'])}")
        for name, value in given.items():
            if (name in ("parameters", "placeholders") and value) or (name == "value_type" and "interval" in value):
                raise at_line(sections[name][0], "probabilities must be numbers, not parameters or intervals")
            if name.startswith("nr_") and not parse_index(value):
                raise at_line(sections[name][0], f"@{name} must be a positive whole number, but is {quote(value)}")
        self._is_hidden, self.reward_models = kind == "POMDP", given.get("reward_models", "").split()
        sizes.check_size(int(given["nr_states"]), sizes.STATES, "states")
        return {name[3:]: int(value) for name, value in given.items() if name.startswith("nr_")}

    def _body(self, lines: Iterator[tuple[int, str]]) -> None:
        of_state: list[float] = []
        names: Counter[str] = Counter()  # of the state's choices so far
        for number, line in lines:
            if line.startswith("//"):
                if self._names and not names and line.startswith("//[") and line.endswith("]"):
                    self._names[-1] = "&".join(filter(None, map(str.strip, re.split(r"(?:^|\s)&\s", line[3:-1]))))
                continue
            line = line.partition("//")[0].rstrip()
            try:
                if line[0].isdigit() and names:
                    self._successor(line)
                elif line[:5].lower() == "state" and (match := _STATE.fullmatch(line[5:].lstrip())):
                    of_state, names = self._state(match, number), Counter()
                elif line[:6].lower() == "action" and self._names and (match := _CHOICE.fullmatch(line[6:].lstrip())):
                    self._choice(match, number, of_state, names)
                else:
                    expected = (
                        "a state, an action or a successor" if names else "an action" if self._names else "a state"
                    )
                    raise InputError(f"expected {expected}, but found {quote(line)}")
            except InputError as error:
                raise at_line(number, error) from None
        sizes.check_size(len(self._chances), sizes.TABLE_CELLS, "non-zero transition probabilities")

    def _state(self, match: re.Match[str], line: int) -> list[float]:
        state, seen = len(self._names), match[2] or match[4]
        if parse_index(match[1]) != state:
            raise InputError(f"states are listed in order, so expected state {state}, but found {quote(match[1])}")
        sizes.check_size(state + 1, sizes.STATES, "states")
        if (observation := parse_index((seen or "").strip()) if self._is_hidden else state) is None:
            raise InputError(f"a state of a POMDP needs the number of its observation, as in 'state {state} {{0}}'")
        for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', match[5] or ""):
            self.labels.setdefault(quoted or bare, []).append(state)
        self._names.append("")
        self._state_lines.append(line)
        self._observations.append(observation)
        return self._amounts(match[3])

    def _choice(self, match: re.Match[str], line: int, of_state: list[float], names: Counter[str]) -> None:
        name = match[1] or "__NOLABEL__"
        names[name] += 1
        if names[name] > 1:
            if not self.assumptions and self._is_hidden:
                self.assumptions.append(
                    f"state {len(self._names) - 1} has several choices named {quote(name)}; "
                    "such choices are matched with those of other states by their order"
                )
            name = f"{name}-{names[name]}"
            names[name] += 1
        action = self._actions.setdefault(name, len(self._actions))
        self._choices.extend((line, len(self._names) - 1, action, len(self._chances)))
        self._rewards.extend(map(sum, zip(of_state, self._amounts(match[2]), strict=True)))

    def _successor(self, line: str) -> None:
        target, colon, word = map(str.strip, line.partition(":"))
        if not colon or (state := parse_index(target)) is None:
            raise InputError(f"expected 'state : probability', but found {quote(line)}")
        if state >= self.num_states:
            raise InputError(f"there is no state {state}: the states are numbered 0 to {self.num_states - 1}")
        if not (chance := parse_number(word)) >= 0:
            raise InputError(f"a probability must not be negative, but is {word}" if chance < 0 else not_a_number(word))
        self._successors.append(state)
        self._chances.append(chance)

    def _amounts(self, text: str | None) -> list[float]:
        """One reward for each reward model. The header leaves no trace of one without a name."""
        if not text:
            return [0.0] * max(1, len(self.reward_models))
        words = [word.strip() for word in text.split(",")]
        self.reward_models = self.reward_models or [""]
        if len(words) != len(self.reward_models):
            raise InputError(
                f"expected a reward for each of {len(self.reward_models)} @reward_models, but found [{text[:60]}]"
            )
        amounts = list(map(parse_number, words))
        if wrong := [word for word, amount in zip(words, amounts, strict=True) if math.isnan(amount)]:
            raise InputError(not_a_number(wrong[0]))
        return amounts


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The number and the stripped text of each line that is not empty."""
    first, number = 0, 0
    while first < len(text):
        end = text.find("\n", first + _BLOCK) % (len(text) + 1)
        for line in text[first:end].split("\n"):
            number += 1
            if (line := line.strip()) and line[0] != "#":
                yield number, line
        first = end + 1
