"""Text in any encoding, as UTF-8 lines and fields."""

import codecs
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from kmlsh._files.errors import ReadError, option, quote
from kmlsh._files.source import Bytes, blocks, spooled

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Record(NamedTuple):
    """A row of fields, and the line (from 1) and byte at which it starts."""

    line: int
    offset: int
    cells: list[str]


def codec_named(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise ReadError(f"{option('encoding', encoding)} is not a known text encoding") from None
    return codecs.lookup(encoding).name


def as_utf8(data: Bytes, encoding: str | None) -> tuple[Bytes, list[str]]:
    """The text as valid UTF-8 with no byte-order mark, and a note if its encoding was a guess."""
    name = encoding_of(data, encoding)
    guessed = encoding is None and name == "cp1252"
    if name != "utf-8" or encoding is not None or data[:3] == codecs.BOM_UTF8:
        data = spooled(_recoded(data, name))
    return data, ["text read as Windows-1252"] * guessed


def encoding_of(data: Bytes, given: str | None) -> str:
    if encoding := _marked_encoding(data) if given is None else codec_named(given):
        return encoding
    head = data[:4096]
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", head)) > len(head) // 20:
        raise ReadError(f"this is not text or a known format; name one with {option('format')}")
    decoder, start = codecs.getincrementaldecoder("utf-8")(), 0
    for block in blocks(data):
        end = start + len(block)
        try:
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block, end == len(data))
        except UnicodeDecodeError:
            if (legacy := _legacy_encoding(data, start, end)) == "utf-8":
                for _ in _recoded(data, legacy):  # which names the flaw
                    pass
            return legacy
        start = end
    return "utf-8"


def encoding_with_mark(data: Bytes, given: str | None) -> tuple[str, bytes]:
    """An encoding that writes no byte-order mark, and the mark that the text starts with."""
    name = encoding_of(data, given).removesuffix("-sig")
    for mark, encoding in (*_MARKS, (codecs.BOM_UTF8, "utf-8")):
        if data[: len(mark)] == mark and name.startswith(encoding):
            order = "-le" if mark.startswith(codecs.BOM_UTF16_LE) else "-be"
            return encoding + order * (encoding != "utf-8"), mark
    return name, b""


def _marked_encoding(data: Bytes) -> str | None:
    head = data[:512]
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Digits in UTF-16 without a mark have a zero in every other byte.
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if head[zeros::2].count(0) > len(head) // 3 and head[others::2].count(0) <= len(head) // 50:
            return encoding
    return None


def _legacy_encoding(data: Bytes, start: int, end: int) -> str:
    """Windows-1252, unless these bytes look like another script or like UTF-8 with a flaw."""
    runs = re.findall(rb"[\x80-\xff]+", data[start:end])
    if 2 * sum(run.decode(errors="ignore").encode() == run for run in runs) >= len(runs):
        return "utf-8"
    # Western words have an accent or two; in other scripts, whole words are high bytes.
    if foreign := re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){3}").search(
        data, start, end
    ):
        raise ReadError(
            f"line {1 + sum(map(count_lines, blocks(data, 0, foreign.start())))} is not UTF-8, and "
            "as Windows-1252 it has "
            f"{quote(foreign[0].decode('cp1252', 'replace'))}; name the encoding with "
            f"{option('encoding')}, such as cp1251, gbk, cp932 or cp1252"
        )
    return "cp1252"


def _recoded(data: Bytes, encoding: str) -> Iterator[bytes]:
    decoder, line, started = codecs.getincrementaldecoder(encoding)(), 1, False
    for block in itertools.chain(blocks(data), [b""]):
        before = decoder.getstate()
        try:
            text = decoder.decode(block, not block)
        except UnicodeDecodeError as error:
            decoder.errors = "replace"
            decoder.setstate(before)
            good = decoder.decode(block[: max(len(block) - len(error.object) + error.start, 0)])
            raise ReadError(
                f"line {line + count_lines(good.encode(errors='replace'))} is not valid {encoding} "
                f"(byte 0x{error.object[error.start]:02x}); mend it, or name the file's encoding "
                f"with {option('encoding')}"
            ) from None
        except UnicodeError:
            raise ReadError(f"the file is not valid {encoding}") from None
        piece = (text if started else text.lstrip("\ufeff")).encode(errors="backslashreplace")
        line, started = line + count_lines(piece), started or bool(piece)
        yield piece


def count_lines(text: bytes) -> int:
    """How many line ends it holds."""
    returns = text.count(b"\r")
    return text.count(b"\n") + (returns and returns - text.count(b"\r\n"))


def lines(data: Bytes, offset: int = 0, line: int = 1) -> Iterator[tuple[int, int, bytes]]:
    """Each line's number, offset and content. Lines end at LF, CR LF or CR, and nowhere else."""
    size, feed = len(data), -1
    while offset < size:
        if feed < offset:
            feed = data.find(b"\n", offset)
            feed = size if feed < 0 else feed
        end = data.find(b"\r", offset, feed)
        end = feed if end < 0 else end
        yield line, offset, data[offset:end]
        offset = feed + 1 if end == feed - 1 else end + 1
        line += 1


def split_blanks(text: str) -> list[str]:
    """Split at spaces and tabs alone: words may hold any other kind of white space."""
    return list(filter(None, text.replace("\t", " ").split(" ")))


def encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
