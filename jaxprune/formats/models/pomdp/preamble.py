"""The statements of a `.POMDP` file that come once: discount, values, the three lists and the start belief."""

import math

import numpy as np

from jaxprune.arrays import Floats
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.models.axes import NO_OBSERVATIONS, UNKNOWN, Axis
from jaxprune.formats.models.pomdp.tokens import KEYWORDS, PREAMBLE, Statements, Tokens
from jaxprune.formats.models.rules import ANY
from jaxprune.formats.numbers import not_a_number, parse_discount, parse_index, parse_number, parse_numbers
from jaxprune.model.names import first_repeat, quote, unknown
from jaxprune.model.probabilities import SUM_TOLERANCE

_MISSING = {
    "values": "add 'values: reward' or 'values: cost'",
    "states": "add their number or their names",
    "actions": "add their number or their names",
    "observations": "add their number or their names, or remove the 'O:' statements to make the file an MDP",
}


class Preamble:
    """What the file declares. `discount` and `start` [S] are None when it leaves them out."""

    def __init__(self, tokens: Tokens, statements: dict[str, Statements]) -> None:
        self._tokens = tokens
        self._spans: dict[str, tuple[int, int]] = {}  # the tokens after each keyword's colon
        for keyword in PREAMBLE:
            self._add(keyword, statements[keyword])
        self.states = self._axis("state", sizes.STATES)
        self.actions = self._axis("action", sizes.ACTIONS)
        is_mdp = (
            "observations" not in self._spans and not len(statements["O"].heads) and tokens.find("observations") is None
        )
        self.observations = NO_OBSERVATIONS if is_mdp else self._axis("observation", sizes.OBSERVATIONS)
        sizes.check_model_size(self.states.count, self.actions.count, self.observations.count)
        self.discount = self._discount()
        self.cost = self._cost()
        self.start_position, self.start = self._start()

    def _add(self, keyword: str, statements: Statements) -> None:
        for head, end, colons in zip(*statements, strict=True):
            if colons > 1:
                word = self._tokens.word(head + 2)
                hint = (
                    "" if word.lower() in map(str.lower, KEYWORDS) else "; a label before a colon does not belong here"
                )
                raise self._tokens.error(
                    head, f"expected a value after '{keyword}:', but found {quote(word + ':')}{hint}"
                )
            family = keyword.split()[0]
            if family != "discount" and any(other.split()[0] == family for other in self._spans):
                raise self._tokens.error(head, f"'{family}' is given twice")
            self._spans[keyword] = int(head) + 2, int(end)

    def _required(self, keyword: str) -> tuple[int, int]:
        if keyword in self._spans:
            return self._spans[keyword]
        if (position := self._tokens.find(keyword)) is not None:
            raise self._tokens.error(position, f"expected a statement '{keyword}:' here; a colon or a value is missing")
        raise InputError(f"there is no '{keyword}:' statement; {_MISSING[keyword]}")

    def _axis(self, kind: str, limit: int) -> Axis:
        first, end = self._required(f"{kind}s")
        count = parse_number(self._tokens.word(first)) if end == first + 1 else math.nan
        if not math.isnan(count) and (count < 1 or not count.is_integer()):
            found = quote(self._tokens.word(first))
            raise self._tokens.error(first, f"the number of {kind}s must be a whole number, 1 or more, but is {found}")
        try:
            sizes.check_size(end - first if math.isnan(count) else int(count), limit, f"{kind}s")
        except InputError as error:
            raise self._tokens.error(first, error) from None
        if not math.isnan(count):
            return Axis(kind, int(count), None)
        names = self._tokens.words(first, end)
        if (repeat := first_repeat(names)) is not None:
            raise self._tokens.error(first + repeat, f"the {kind} {quote(names[repeat])} is declared twice")
        if "*" in names:
            raise self._tokens.error(first + names.index("*"), f"'*' stands for all {kind}s, so it cannot name one")
        return Axis(kind, len(names), names)

    def _discount(self) -> float | None:
        if "discount" not in self._spans:
            return None
        first, end = self._spans["discount"]
        return parse_discount(self._tokens.words(first, end), lambda message: self._tokens.error(first, message))

    def _cost(self) -> bool:
        first, end = self._required("values")
        written = " ".join(self._tokens.words(first, end))
        if written.lower() not in ("reward", "rewards", "cost", "costs"):
            raise self._tokens.error(first, unknown(written, ("reward", "cost"), "kind of values"))
        return written.lower().startswith("cost")

    def _start(self) -> tuple[int, Floats | None]:
        keyword = next((keyword for keyword in self._spans if keyword.startswith("start")), None)
        if keyword is None:
            return 0, None
        first, end = self._spans[keyword]
        words = self._tokens.words(first, end)
        if keyword == "start":
            if len(words) == 1 and words[0].lower() == "uniform" and words[0] not in self.states.declared:
                return first, None
            if (probabilities := self._start_probabilities(first, words)) is not None:
                return first, probabilities
        chosen = np.zeros(self.states.count, bool)
        for offset, state in enumerate(self.states.resolve(words)):
            if state == UNKNOWN:
                raise self._tokens.error(first + offset, f"in '{keyword}:', {self.states.unknown(words[offset])}")
            chosen[slice(None) if state == ANY else state] = True
        chosen ^= keyword == "start exclude"
        if not chosen.any():
            raise self._tokens.error(first, "'start exclude:' leaves no state to start in")
        return first, chosen / chosen.sum()

    def _start_probabilities(self, first: int, words: list[str]) -> Floats | None:
        """The numbers [S] after `start:`, or None when the words are a list of states."""
        numbers, count = parse_numbers(words), self.states.count
        sums_to_one = abs(np.clip(numbers, -2, 2).sum() - 1) <= SUM_TOLERANCE
        if len(words) == count and sums_to_one:
            return numbers
        distinct = first_repeat(words) is None
        if np.isnan(numbers).all() or (distinct and all(word in self.states.declared for word in words)):
            return None
        if UNKNOWN not in self.states.resolve(words):
            # Several indices are taken only when they cannot be probabilities with a mistake in them.
            if len(words) == 1 or np.isnan(numbers).any() or (distinct and len(words) != count and not sums_to_one):
                return None
        elif len(words) == 1 and parse_index(words[0]) is not None:
            return None
        if np.isnan(numbers).any():
            offset = int(np.isnan(numbers).argmax())
            raise self._tokens.error(first + offset, f"in 'start:', {not_a_number(words[offset])}")
        if len(words) != count:
            advice = "to list states by index, write 'start include:'"
            raise self._tokens.error(first, f"'start:' needs {count} probabilities, but has {len(words)}; {advice}")
        return numbers  # the model refuses or rescales them
