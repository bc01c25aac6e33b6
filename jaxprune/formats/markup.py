"""XML as a small tree whose elements know their line. Nothing in a document is expanded or fetched."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.parsers import expat

from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line
from jaxprune.formats.numbers import parse_index
from jaxprune.formats.text import decode, tidy
from jaxprune.model.names import quote, unknown

ATTACHMENT = "jaxprune-attachment"  # the attribute that names what a reader has set aside for an element

_DEEPEST = 32
_LONG_TEXT = 10_000


class Element:
    """Tags and attribute names match in any case."""

    __slots__ = ("attached", "attributes", "children", "comments", "kind", "line", "pieces", "tag")

    def __init__(self, tag: str, attributes: dict[str, str], line: int) -> None:
        self.tag, self.line = tag.rpartition(":")[2], line
        self.kind = self.tag.lower()
        self.attributes = attributes and {name.lower(): tidy(value).strip() for name, value in attributes.items()}
        self.comments: Sequence[str] = ()  # only the root has them, for the whole document
        self.attached: Any = None
        self.children: list[Element] = []
        self.pieces: list[str] = []  # of its text

    def error(self, message: object) -> InputError:
        return at_line(self.line, message)

    def is_a(self, tag: str) -> bool:
        return self.kind == tag.lower()

    def words(self) -> list[str]:
        if self.children:
            raise self.children[0].error(f"expected only text in <{self.tag}>, but found <{self.children[0].tag}>")
        text = "".join(self.pieces)
        if len(text) > _LONG_TEXT:
            sizes.reserve(len(text) + 64 * sum(map(text.count, " \n\t")), f"the <{self.tag}> of line {self.line}")
        return tidy(text).split()

    def only(self, *tags: str) -> "Element":
        """Refuse other children, so that a misspelt element is never skipped in silence."""
        known = [tag.lower() for tag in tags]
        for child in self.children:
            if child.kind not in known:
                raise child.error(f"in <{self.tag}>, {unknown(child.tag, tags, 'element')}")
        return self

    def all(self, tag: str) -> list["Element"]:
        kind = tag.lower()
        return [child for child in self.children if child.kind == kind]

    def optional(self, *tags: str) -> "Element | None":
        found = [child for tag in tags for child in self.all(tag)]
        if len(found) > 1:
            raise found[1].error(f"expected one {_either(tags)} in <{self.tag}>, but found {len(found)}")
        return found[0] if found else None

    def one(self, *tags: str) -> "Element":
        if (child := self.optional(*tags)) is None:
            raise self.error(f"<{self.tag}> has no {_either(tags)}")
        return child

    def attribute(self, name: str, default: str | None = None) -> str:
        if not (value := self.attributes.get(name.lower(), default)):
            raise self.error(f"<{self.tag}> needs the attribute {name}")
        return value

    def index(self, name: str, default: str | None = None) -> int:
        """An attribute that is a whole number."""
        if (index := parse_index(value := self.attribute(name, default))) is None:
            raise self.error(f"{name} must be a whole number, but is {quote(value)}")
        return index


def declared_encoding(data: bytes) -> str | None:
    """The one to fall back on where a document is not UTF-8."""
    declared = re.search(rb"""<\?xml[^>]*encoding\s*=\s*["'](?!utf)([-\w.]+)""", data[:400], re.IGNORECASE)
    return declared[1].decode() if declared else None


def parse_xml(data: bytes, root: str, what: str, attachments: Mapping[str, Any] | None = None) -> Element:
    """The tree of a document that must be `what`, with the root element `root`."""
    text = decode(data, declared_encoding(data))
    # Editors re-encode a file without changing its declaration, and add blank lines before it.
    text = re.sub(r"\A\s*<\?xml[^>]*>", lambda match: "\n" * match[0].count("\n"), text, count=1)
    sizes.check_size(text.count("<") - text.count("</"), sizes.XML_ELEMENTS, "XML elements")
    sizes.reserve(2 * len(text) + 300 * text.count("<"), "its XML elements")

    parser = expat.ParserCreate()
    stack = [Element("", {}, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag, attributes, parser.CurrentLineNumber)
        if len(stack) == 1 and not element.is_a(root):
            raise element.error(f"expected {what}, with the root <{root}>, but found <{element.tag[:60]}>")
        if len(stack) > _DEEPEST:
            raise element.error(f"elements are nested too deeply: the limit is {_DEEPEST}")
        if attachments and attributes:
            element.attached = attachments.get(attributes.get(ATTACHMENT, ""))
        stack[-1].children.append(element)
        stack.append(element)

    def refuse_expansion(*_: Any) -> None:
        reason = "XML entities and attribute defaults are refused, because they can expand past any size limit"
        raise at_line(parser.CurrentLineNumber, reason)

    comments: list[str] = []
    parser.buffer_text = True
    parser.CommentHandler = lambda comment: comments.append(f"<!--{comment}-->")
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.AttlistDeclHandler = parser.SkippedEntityHandler = refuse_expansion
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        inside = f", inside the <{stack[-1].tag[:60]}> of line {stack[-1].line}" if len(stack) > 1 else ""
        raise at_line(error.lineno, f"the XML is broken: {expat.ErrorString(error.code)}{inside}") from None
    stack[0].children[0].comments = comments
    return stack[0].children[0]


def _either(tags: Sequence[str]) -> str:
    return " or ".join(f"<{tag}>" for tag in tags)
