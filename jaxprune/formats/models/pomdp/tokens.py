"""A `.POMDP` file as an array of word numbers, cut into statements.

Large models have millions of statements but few different words, so each word is interpreted once and the
statements are handled together as arrays.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxprune.arrays import Ints
from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line
from jaxprune.formats.text import without_comments
from jaxprune.model.names import quote, unknown

PREAMBLE = ("discount", "values", "states", "actions", "observations", "start", "start include", "start exclude")
KEYWORDS = (*PREAMBLE, "T", "O", "R")

_KEYWORD_OF = {keyword.split()[-1].lower(): number for number, keyword in enumerate(KEYWORDS)}
_COLON = 0
_BLOCK = 1 << 18  # characters that are split into words at once


class Statements(NamedTuple):
    """Token positions [n] of statements with one keyword, in the order written."""

    heads: Ints  # the keyword; its colon comes next
    ends: Ints  # just after the last token
    colons: Ints  # how many the statement holds


class Tokens:
    """The words and colons of a file. A position counts tokens from 0."""

    def __init__(self, text: str) -> None:
        self._text = without_comments(text)
        numbering: dict[str, int] = defaultdict(itertools.count(_COLON + 1).__next__, {":": _COLON})
        blocks = [np.zeros(0, np.int32)]
        for offset, words in self._blocks():
            # The table of words doubles now and then.
            sizes.reserve(4 * _BLOCK + 100 * len(numbering), f"the words in its first {offset >> 20:,} MB")
            blocks.append(np.fromiter(map(numbering.__getitem__, words), np.int32, len(words)))
        count = sum(map(len, blocks))
        sizes.reserve(12 * count + 50 * self._text.count(":"), f"its {count:,} words")
        self._codes = np.concatenate(blocks)
        self._words = list(numbering)
        if not len(self._codes):
            raise InputError("the file is empty, apart from comments")

    def word(self, position: int) -> str:
        return self._words[self._codes[position]]

    def words(self, first: int, end: int) -> list[str]:
        return [self._words[code] for code in self._codes[first:end].tolist()]

    def interpret(self, positions: Ints, meaning: Callable[[list[str]], Any], dtype: type = np.int64) -> Any:
        """What the words at `positions` mean. `meaning` maps a list of different words to a list of results."""
        codes = self._codes[positions]
        used = np.zeros(len(self._words), bool)
        used[codes] = True
        meanings: Any = np.zeros(len(self._words), dtype)
        meanings[used] = meaning(list(itertools.compress(self._words, used.tolist())))
        return meanings[codes]

    def find(self, word: str) -> int | None:
        """The first position of `word`, in any case."""
        codes = [code for code, other in enumerate(self._words) if other.lower() == word]
        return int((self._codes == codes[0]).argmax()) if codes else None

    def line(self, position: int) -> int:
        """The line of a token. Only messages need it, so it is found by reading again."""
        for offset, words in self._blocks():
            if position < len(words):
                token = next(itertools.islice(re.compile(r":|[^\s:]+").finditer(self._text, offset), position, None))
                return self._text.count("\n", 0, token.start()) + 1
            position -= len(words)
        raise IndexError(position)

    def error(self, position: Any, message: object) -> InputError:
        return at_line(self.line(int(position)), message)

    def statements(self) -> dict[str, Statements]:
        """The statements under each keyword.

        A word opens a statement when a colon follows it and none precedes it. That needs no reserved words, so any
        word can be a name.
        """
        colon = self._codes == _COLON
        stray = colon & (np.append(colon[1:], True) | (np.arange(len(colon), dtype=np.int32) == 0))
        if stray.any():
            raise self.error(stray.argmax(), "expected a word on each side of ':'")
        colons = np.flatnonzero(colon)
        opening = np.flatnonzero((colons < 2) | ~colon[colons - 2])
        heads = colons[opening] - 1
        kinds = self.interpret(heads, lambda words: [_KEYWORD_OF.get(word.lower(), -1) for word in words])
        firsts = heads.copy()
        for index in np.flatnonzero((kinds == _KEYWORD_OF["include"]) | (kinds == _KEYWORD_OF["exclude"])):
            firsts[index] -= 1
            if firsts[index] < 0 or self.word(firsts[index]).lower() != "start":
                raise self.error(heads[index], f"expected 'start' before {quote(self.word(heads[index]))}")
        if not len(heads) or firsts[0]:
            raise self.error(0, f"expected a statement such as 'discount: 0.95', but found {quote(self.word(0))}")
        if (kinds < 0).any():
            raise self._no_keyword(heads, kinds)
        columns = heads, np.append(firsts[1:], len(colon)), np.diff(opening, append=len(colons))
        return {
            keyword: Statements(*(column[kinds == kind] for column in columns)) for kind, keyword in enumerate(KEYWORDS)
        }

    def _no_keyword(self, heads: Ints, kinds: Ints) -> InputError:
        """The error for the first word that opens a statement and is no keyword."""
        first, ends = int(kinds.argmin()), np.append(heads[1:], len(self._codes))
        word = self.word(heads[first])
        kind = "number" if word.isdigit() else None
        for keyword in ("observations", "actions", "states"):
            for index in np.flatnonzero(kinds == _KEYWORD_OF[keyword]):
                if self._codes[heads[first]] in self._codes[heads[index] + 2 : ends[index]]:
                    kind = keyword[:-1]
        if kind is None:
            return self.error(heads[first], unknown(word, ("T", "O", "R", *PREAMBLE[:6]), "keyword"))
        if KEYWORDS[kinds[first - 1]] in PREAMBLE:
            advice = f"'{KEYWORDS[kinds[first - 1]]}:' takes its values in order, without labels"
        else:
            keyword = KEYWORDS[kinds[first - 1]]
            advice = (
                f"the rows of a matrix take no labels: remove it, or open each row as '{keyword}: action : state'; "
                "and the fields of a statement need colons between them"
            )
        return self.error(heads[first], f"the {kind} {quote(word)} stands as a label before a colon, but {advice}")

    def _blocks(self) -> Iterator[tuple[int, list[str]]]:
        """The offset and the tokens of each block of text."""
        offset, separator = 0, re.compile(r"[\s:]|$")
        while offset < len(self._text):
            end = separator.search(self._text, offset + _BLOCK).end()  # type: ignore[union-attr]
            yield offset, self._text[offset:end].replace(":", " : ").split()
            offset = end
