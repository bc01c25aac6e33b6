"""From bytes to plain text, however an editor saved it and wherever it was pasted from."""

import codecs
import re
from functools import cache

from jaxprune.errors import InputError
from jaxprune.formats import sizes
from jaxprune.formats.files import at_line

_MARKS = [  # the UTF-32 marks come first because one begins like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as text or CSV",
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"\x1f\x8b": "compressed with gzip twice; unpack it once",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF-": "a PDF document; copy its text into a plain file",
    b"{\\rtf": "rich text; save it as plain text",
}
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")
_END_MARKS = "\x00\x04\x1a"


def plain_text(data: bytes) -> str:
    """Decoded text with LF line ends, and with typographic characters replaced by the ASCII that they stand for."""
    return plain(decode(data))


def plain(text: str) -> str:
    """`plain_text` of what is already decoded."""
    text = tidy(re.sub(r"\x1b\[[0-9;]*[mK]", "", text) if "\x1b" in text else text)  # the colours of a terminal
    return re.sub(r"(?m)^```[\w-]*[ \t]*$", "", text) if "```" in text else text  # copied from a Markdown page


def reserve_for_text(data: bytes) -> None:
    """Refuse to pass the memory limit in splitting `data` into lines of numbers."""
    sizes.reserve(4 * len(data) + 200 * data.count(b"\n"), "its lines")


def decode(data: bytes, fallback: str | None = None) -> str:
    """Unicode in any of its encodings. Other text is in the `fallback` encoding, or else Windows-1252."""
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"expected text, but the file is {kind}")
    if wide := wide_encoding(data):
        text = _decode_as(data, wide)
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = _decode_as(data, fallback) if fallback else _decode_mixed(data)
    text = text.lstrip("\ufeff").rstrip(_END_MARKS + " \t\r\n")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise at_line(line, "expected text, but found a zero byte; the file is binary or damaged")
    if not text.strip():
        raise InputError("the file is empty")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, from a byte-order mark or from where the zero bytes of mostly ASCII text fall."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096].rstrip(b"\x00")
    zeros = tuple(2 * head[offset::4].count(0) > len(head[offset::4]) for offset in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get(zeros)  # type: ignore[arg-type]


def tidy(text: str) -> str:
    """Replace dashes, ligatures, wide forms and invisible characters."""
    if text.isascii():
        return text
    import unicodedata

    # Not NFKC, which would turn ten squared into 102.
    return unicodedata.normalize("NFC", text.translate(_plain_forms()))


def without_comments(text: str) -> str:
    """The same lines, each cut at its `#`."""
    return re.sub(r"#[^\n]*", "", text) if "#" in text else text


def content_lines(text: str) -> list[tuple[int, str]]:
    """The number, from 1, and the stripped text of each line that holds more than a comment."""
    stripped = enumerate(map(str.strip, without_comments(text).split("\n")), 1)
    if lines := [(number, line) for number, line in stripped if line]:
        return lines
    raise InputError("the file is empty, apart from comments")


def guarded(name: str) -> str:
    """A spreadsheet would take a name that begins like a formula for one, unless an apostrophe comes first."""
    return f"'{name}" if _FORMULA.match(name) else name


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def is_xml(data: bytes) -> bool:
    """Whether the first visible character, in any encoding, is `<`."""
    return data[:4096].lstrip(b"\xef\xbb\xbf\xfe\xff\x00 \t\r\n").startswith(b"<")


def _decode_as(data: bytes, encoding: str) -> str:
    for content in (data, data.removesuffix(b"\x1a")):  # DOS tools add one byte, whatever the encoding
        try:
            return content.decode(encoding)
        except (LookupError, ValueError) as error:
            reason = str(error)
    raise InputError(f"cannot be read as {encoding} text: {reason}")


def _decode_mixed(data: bytes) -> str:
    """Keep what is valid UTF-8, since an old comment often sits in a file that was edited later."""
    legacy = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
    return data.decode("utf-8", "surrogateescape").translate(legacy)


@cache
def _plain_forms() -> dict[int, str]:
    forms = {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width ASCII
    forms.update(zip(range(0xFB00, 0xFB07), ["ff", "fi", "fl", "ffi", "ffl", "st", "st"], strict=True))
    for plain, typographic in {
        "-": "\u00ad\u2010\u2011\u2012\u2013\u2014\u2212\ufe63",  # a PDF's minus sign can arrive as a soft hyphen
        "*": "\u2217\u204e\u22c6",
        ":": "\u2236\ua789",
        " ": "\u00a0\u2007\u2009\u202f",
        "\n": "\u0085\u2028\u2029",
        "": "\u200b\u200c\u200d\u200e\u200f\u202a\u202b\u202c\u2060\ufeff",
    }.items():
        forms.update(dict.fromkeys(map(ord, typographic), plain))
    return forms
