"""Reading a flat POMDPX file, which has an `<Entry>` for each of millions of cells, without holding it.

Runs of plain entries are cut out of each block as it arrives, and only their words are kept. One empty element stands
in for each run, so what the XML parser sees is small, has the same lines, and is wrong wherever the file is.
"""

import io
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxprune.formats import sizes
from jaxprune.formats.markup import ATTACHMENT, Element, declared_encoding
from jaxprune.formats.text import decode, tidy

END = "\x01"  # the word after each entry's own, which XML cannot hold

_SPACE, _TEXT = rb"[ \t\r\n]*+", rb"[^<>&\x00-\x08\x0b\x0c\x0e-\x1f]*+"
_TEXT += rb"(?:&(?:amp|lt|gt);%b)*+" % _TEXT
_ENTRY = _SPACE.join([rb"<Entry>", rb"<Instance>%b</Instance>", rb"<%b>%b</%b>", rb"</Entry>", rb""])
_TAGS = (b"ProbTable", b"ValueTable")
_RUN = re.compile(b"|".join(b"%b(?:%b)*+" % ((_ENTRY % (_TEXT, tag, _TEXT, tag),) * 2) for tag in _TAGS))
_SHORTEST_RUN = 2000  # bytes
_NOT_LINE_ENDS = bytes(set(range(256)) - set(b"\r\n"))


class Run(NamedTuple):
    """Consecutive entries."""

    instances: bytes
    tables: bytes
    lines: Any  # [n, 2] of each instance and table, counted from the run's first
    encoding: str | None = None  # of the document, if that is not UTF-8

    def words(self) -> tuple[list[str], list[str]]:
        """Those of all the instances and of all the tables, with `END` after each."""
        texts = (part.decode(self.encoding, "replace") if self.encoding else decode(part) for part in self[:2])
        instances, tables = (_unescaped(tidy(text)).split() for text in texts)
        return instances, tables

    def entries(self, line: int) -> Iterator[Element]:
        """As the XML parser would have given them, if the run begins on `line`."""
        texts = (" ".join(words).split(END) for words in self.words())
        for lines, *both in zip((self.lines + line).tolist(), *texts, strict=False):
            entry = Element("Entry", {}, lines[0])
            for tag, own, text in zip(("Instance", "ProbTable"), lines, both, strict=True):
                entry.children.append(Element(tag, {}, own))
                entry.children[-1].pieces.append(text)
            yield entry


def without_runs(blocks: Iterable[bytes]) -> tuple[bytes, dict[str, Run]]:
    """The rest of the document, and the runs by the `ATTACHMENT` of the element that stands for each."""
    rest, runs, waiting, count = io.BytesIO(), dict[str, Run](), b"", 0

    def cut_out(found: re.Match[bytes]) -> bytes:
        nonlocal count
        if len(text := found[0]) < _SHORTEST_RUN:
            return text
        runs[name := str(len(runs))] = run = _run(text)
        sizes.check_size(count := count + len(run.lines), sizes.XML_ENTRIES, "entries")
        return f'<Entry {ATTACHMENT}="{name}"/>'.encode() + text.translate(None, _NOT_LINE_ENDS)

    for block in blocks:
        end = block.rfind(b"<Entry>") % (len(block) + 1)  # the last entry may be unfinished
        rest.write(_RUN.sub(cut_out, waiting + block[:end]))
        waiting = block[end:]
        sizes.check_size(rest.tell(), sizes.MODEL_BYTES, "bytes outside runs of plain entries")
        sizes.reserve(8 * len(block) + 80 * count, f"its first {count:,} entries")
    data = rest.getvalue() + waiting
    encoding = None if data.decode(errors="ignore").encode() == data else declared_encoding(data)
    return data, {name: run._replace(encoding=encoding) for name, run in runs.items()}


def _run(text: bytes) -> Run:
    pieces, ending = text.split(b"<"), f" {END} ".encode()  # each entry has six tags
    instances, tables = (
        b"<".join([b"", *own]).replace(b"<" + own[0][: own[0].index(b">") + 1], ending)[len(ending) :] + ending
        for own in (pieces[2::6], pieces[4::6])
    )
    codes = np.frombuffer(text, np.uint8)
    tags = np.flatnonzero(codes == ord("<")).reshape(-1, 6)[:, [1, 3]]
    lines = np.searchsorted(np.flatnonzero(codes == ord("\n" if b"\n" in text else "\r")), tags)
    return Run(instances, tables, lines.astype(np.int32))


def _unescaped(text: str) -> str:
    return text.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&") if "&" in text else text
