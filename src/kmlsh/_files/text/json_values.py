"""JSON of any size: what fits a block is parsed, and larger arrays and objects are walked."""

import json
import re
from collections.abc import Iterator
from typing import Any

from kmlsh._files import source
from kmlsh._files.errors import ReadError, cause_of
from kmlsh._files.source import Bytes, release

_DECODER = json.JSONDecoder()
_BLANKS = re.compile(rb"[ \t\r\n]*")
_DEEPEST = 12  # large containers inside each other
_LONGEST_TOKEN = 40  # an error nearer than this to the end of a window may be the window's doing


def loads(content: bytes, line: int) -> Any:
    try:
        return json.loads(content.decode())
    except json.JSONDecodeError as error:
        place = f"line {line + error.lineno - 1}, character {error.colno}"
        raise ReadError(f"{place}: not valid JSON ({error.msg})") from None
    except (ValueError, RecursionError) as error:
        raise ReadError(f"line {line}: not valid JSON ({cause_of(error)})") from None


def document(data: Bytes) -> Any:
    if len(data) <= source.BLOCK_BYTES:
        return loads(data[:], 1)
    start = _skip(data, 0)
    return Large(data, start, 0) if data[start : start + 1] in (b"[", b"{") else loads(data[:], 1)


def is_array(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, Large) and not value.is_object)


def is_object(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, Large) and value.is_object)


def items(value: Any) -> Iterator[tuple[Any, Any]]:
    """The keys, or places, and the values of an object or array."""
    return iter(enumerate(value) if isinstance(value, list) else value.items())


def length(value: Any) -> int:
    if not isinstance(value, Large):
        return len(value)
    value.end()
    return value.count


def whole(value: Any) -> Any:
    return loads(value.data[value.start : value.end()], 1) if isinstance(value, Large) else value


class Large:
    def __init__(self, data: Bytes, start: int, depth: int) -> None:
        self.data, self.start, self._depth = data, start, depth
        self.is_object = data[start : start + 1] == b"{"
        self._end: int | None = None
        self.count = 0  # once the end is known
        self._window = 1_024
        self._large: dict[int, Large] = {}  # by start, so that each is passed over only once

    def end(self) -> int:
        if self._end is None:
            for _ in self.items():
                pass
        assert self._end is not None
        return self._end

    def items(self) -> Iterator[tuple[Any, Any]]:
        data, closing = self.data, b"}" if self.is_object else b"]"
        place, count, released = _skip(data, self.start + 1), 0, self.start
        while count or data[place : place + 1] != closing:
            key: Any = count
            if self.is_object:
                if data[place : place + 1] != b'"':
                    raise _fault(data, place, "Expecting a name in quotes")
                key, place = self._parse(place)
                place = self._after(b":", place)
            value, place = self._parse(place)
            yield key, value
            place, count = (
                _skip(data, value.end() if isinstance(value, Large) else place),
                count + 1,
            )
            if place - released > source.BLOCK_BYTES:
                release(data, released := place)
            if data[place : place + 1] == closing:
                break
            place = self._after(b",", place)
        self._end, self.count = place + 1, count
        if not self._depth and _skip(data, self._end) < len(data):
            raise _fault(data, _skip(data, self._end), "Extra data")

    def _after(self, mark: bytes, place: int) -> int:
        place = _skip(self.data, place)
        if self.data[place : place + 1] != mark:
            raise _fault(self.data, place, f"Expecting '{mark.decode()}' delimiter")
        return _skip(self.data, place + 1)

    def _parse(self, start: int) -> tuple[Any, int]:
        data, opens = self.data, self.data[start : start + 1] in (b"[", b"{")
        size = self._window if opens else 128
        while start not in self._large:
            window, last = data[start : start + size], start + size >= len(data)
            try:  # as Latin-1, so that characters count as bytes
                value, end = _DECODER.raw_decode(window.decode("latin-1"))
                if last or opens or end + _LONGEST_TOKEN < size:
                    self._window = 2 * end if opens else self._window
                    return value if window[:end].isascii() else loads(window[:end], 1), start + end
            except json.JSONDecodeError as error:
                cut = error.pos + _LONGEST_TOKEN > size or error.msg.startswith("Unterminated")
                if last or not cut:
                    raise _fault(data, start + error.pos, error.msg) from None
            except (ValueError, RecursionError) as error:
                raise _fault(data, start, cause_of(error)) from None
            if opens and size > source.BLOCK_BYTES and self._depth < _DEEPEST:
                self._large[start] = Large(data, start, self._depth + 1)
            size *= 4
        return self._large[start], start


def _skip(data: Bytes, place: int) -> int:
    blanks = _BLANKS.match(data, place)
    assert blanks is not None
    return blanks.end()


def _fault(data: Bytes, place: int, cause: str) -> ReadError:
    line = 1 + sum(block.count(b"\n") for block in source.blocks(data, 0, place))
    column = place - data.rfind(b"\n", 0, place)
    return ReadError(f"line {line}, character {column}: not valid JSON ({cause})")
