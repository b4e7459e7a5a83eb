"""From a file's bytes to numbered lines."""

import codecs
import gzip
import re
import zlib
from pathlib import Path
from typing import NamedTuple

# The UTF-32 marks come first, as one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLANK = re.compile(r"""[\s,;"\x1a]*$|\s*```|"?sep=.\W*$""")
# A spreadsheet's error value in the first column must not pass for a comment, or its row would vanish.
_COMMENT = re.compile(r"""\s*"?#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#+[,;\t]\s*[-+.\d])""")


class Line(NamedTuple):
    number: int
    text: str


class Lines(NamedTuple):
    content: list[Line]
    comments: list[Line]
    unterminated: bool  # the file stops in the last line of `content`, before its line end


def read_lines(path: Path) -> Lines:
    texts = read_text(path).split("\n")
    content, comments = [], []
    for number, text in enumerate(texts, start=1):
        if _COMMENT.match(text):
            comments.append(Line(number, text.strip().strip('"').lstrip("#").strip()))
        elif not _BLANK.match(text):
            content.append(Line(number, text))
    return Lines(content, comments, unterminated=bool(content) and content[-1].number == len(texts))


def read_text(path: Path) -> str:
    """The text with "\\n" line ends. Bytes of an unknown code page become U+FFFD, which no number contains."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Copy or compress it again.") from error
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text[:1024] or data.startswith((b"\x80", b"PK\x03\x04")):
        raise ValueError(
            f"{path} is a binary file of a kind that cannot be read (pickles never are). Load it yourself and pass "
            "the array to fire_is.as_draws, or save it as CSV."
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:256:2], data[1:256:2]  # unmarked UTF-16 shows as a zero byte beside each ASCII character
    if odd.count(0) > 0.8 * len(odd) and 0 not in even:
        return "utf-16-le"
    if even.count(0) > 0.8 * len(even) and 0 not in odd:
        return "utf-16-be"
    return "utf-8-sig"
