"""From a file's bytes to numbered lines, streamed so that no chain is held whole."""

import codecs
import gzip
import io
import re
import zlib
from array import array
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fire_is._numerics.arrays import Array

# So many lines at each end of a file show its layout without reading it again.
LINES_HELD = 32
_FIRST_BYTES = 1 << 16  # The encoding and the line ends are told from so many bytes.

_BYTES_FOR_UTF_16 = 256  # This is a few lines' worth.
# This share of a table's characters is ASCII, though a header may have other letters.
_LEAST_ASCII_SHARE = 0.8
_CHARACTERS_FOR_BINARY = 1024  # A binary header has a zero by then.
_GZIP = b"\x1f\x8b"
_PICKLE = b"\x80"
_ZIP = b"PK\x03\x04"
# The UTF-32 marks come first, as one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLANK = re.compile(r"""[\s,;"\x1a]*$|\s*```|"?sep=.\W*$""")
# A spreadsheet's error value in the first column must not pass for a comment, or its
# row would vanish.
_COMMENT = re.compile(
    r"""\s*"?#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#+[,;\t]\s*[-+.\d])"""
)


class Line(NamedTuple):
    number: int
    text: str


@dataclass(frozen=True, eq=False)
class Content:
    """Some of a file's lines, in order. Iterating reads them from the file."""

    path: Path
    numbers: Array
    # These are held by line number. The last line must stay as it was, though a sampler
    # goes on writing.
    held: dict[int, str]

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Line]:
        stream = _numbered_lines(self.path)
        for number in map(int, self.numbers):
            text = self.held.get(number)
            if text is None:
                text = next((text for found, text in stream if found == number), None)
            if text is None:
                raise ValueError(
                    f"{self.path} grew shorter while it was being read. Read it again, "
                    "or a copy."
                )
            yield Line(number, text.rstrip("\r\n"))

    def __getitem__(self, position: int) -> Line:
        return next(iter(self.select([position])))

    def select(self, positions: Any) -> "Content":
        """Return the lines at `positions`, which is a slice or ascending indices."""
        return replace(self, numbers=self.numbers[positions])


class Lines(NamedTuple):
    content: Content
    comments: list[Line]
    # This says that the file stops in the last line of `content`, before its line end.
    unterminated: bool


def read_lines(path: Path) -> Lines:
    numbers = array("q")  # A list would take several times the memory.
    comments = []
    head: dict[int, str] = {}
    tail: deque[tuple[int, str]] = deque(maxlen=LINES_HELD)
    for number, text in _numbered_lines(path):
        if _COMMENT.match(text):
            # A spreadsheet may have put each of the comment's cells in quotes.
            bare = text.replace('"', "") if text.lstrip().startswith('"') else text
            comments.append(Line(number, bare.strip().strip('"').lstrip("#").strip()))
        elif not _BLANK.match(text):
            numbers.append(number)
            tail.append((number, text))
            if len(head) < LINES_HELD:
                head[number] = text
    content = Content(path, np.asarray(numbers, dtype=np.int64), head | dict(tail))
    unterminated = bool(tail) and not tail[-1][1].endswith("\n")
    return Lines(content, comments, unterminated)


def read_text(path: Path) -> str:
    return "".join(text for _, text in _numbered_lines(path))


def _numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines, with their line ends.

    Bytes of an unknown code page become U+FFFD, which no number contains.
    """
    with path.open("rb") as file:
        is_zipped = file.read(len(_GZIP)) == _GZIP
    try:
        with gzip.GzipFile(path) if is_zipped else path.open("rb") as stream:
            start = stream.read(_FIRST_BYTES)
            stream.seek(0)
            encoding = _encoding(start)
            opening = start.decode(encoding, errors="replace")
            has_zeros = "\0" in opening[:_CHARACTERS_FOR_BINARY]
            if has_zeros or start.startswith((_PICKLE, _ZIP)):
                raise ValueError(
                    f"{path} is a binary file of a kind that cannot be read (pickles "
                    "never are). Load it yourself and pass the array to "
                    "fire_is.as_draws, or save it as CSV."
                )
            # \r\r\n would otherwise count as two line ends.
            newline = "\n" if "\r\r\n" in opening else None
            with io.TextIOWrapper(
                stream, encoding, errors="replace", newline=newline
            ) as text:
                yield from enumerate(text, start=1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(
            f"{path} is a damaged gzip file ({error}). Copy or compress it again."
        ) from error


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero byte beside each ASCII character.
    even = data[0:_BYTES_FOR_UTF_16:2]
    odd = data[1:_BYTES_FOR_UTF_16:2]
    if odd.count(0) > _LEAST_ASCII_SHARE * len(odd) and 0 not in even:
        return "utf-16-le"
    if even.count(0) > _LEAST_ASCII_SHARE * len(even) and 0 not in odd:
        return "utf-16-be"
    return "utf-8-sig"
