"""The index file's envelope: what is written comes back, and any damage is named."""

import json
import struct
import zlib

import numpy as np
import pytest

from kmlsh._index.container import read_container, write_container

SETTINGS = {"text": "é\n", "number": 2**63 - 1, "nothing": None, "fraction": 0.1}
ARRAYS = {
    "bytes": np.arange(6, dtype=np.int8).reshape(2, 3),
    "empty": np.empty((0, 4), np.float16),
    "big-endian": np.arange(3, dtype=">f8"),
    "strided": np.arange(40, dtype=np.uint32)[::2],
}


@pytest.fixture
def path(tmp_path):
    write_container(tmp_path / "file", SETTINGS, ARRAYS)
    return tmp_path / "file"


@pytest.fixture(params=[False, True], ids=["read", "mapped"])
def mapped(request):
    return request.param


def test_round_trip(path, mapped):
    arrays = ARRAYS | {"large": np.arange(2_200_000)}
    write_container(path, SETTINGS, arrays)
    settings, read = read_container(path, mapped=mapped)
    assert (settings, list(read)) == (SETTINGS, list(arrays))
    for name, array in arrays.items():
        assert np.array_equal(read[name], array)
        assert read[name].dtype == array.dtype.newbyteorder("=")
    assert read["large"].flags.writeable != mapped


def test_the_layout_is_the_documented_one(path):
    data = path.read_bytes()
    magic, version, text_crc, length, size, crc = struct.unpack_from("<8sIIQQI", data)
    assert (magic, version, size, crc) == (b"\x89KMLSH\r\n", 3, len(data), zlib.crc32(data[:32]))
    position = 36 + length
    assert zlib.crc32(data[36:position]) == text_crc
    for entry in json.loads(data[36:position])["arrays"]:
        assert position % 64 == 0
        array = np.ndarray(entry["shape"], entry["type"], data, position)
        assert np.array_equal(array, ARRAYS[entry["name"]])
        assert zlib.crc32(array.tobytes()) == entry["crc32"]
        position += -(-array.nbytes // 64) * 64
    assert position == size


def refusal(path, data, mapped):
    path.write_bytes(data)
    with pytest.raises(ValueError, match=path.name) as caught:
        read_container(path, mapped=mapped)
    return str(caught.value).removeprefix(str(path))


def test_every_truncation(path, mapped):
    data = path.read_bytes()
    assert "is empty" in refusal(path, b"", mapped)
    for size in range(1, len(data)):
        assert "is truncated" in refusal(path, data[:size], mapped)


def test_a_flipped_bit_in_every_byte(path, mapped):
    data = path.read_bytes()
    for place in range(len(data)):
        altered = bytearray(data)
        altered[place] ^= 1 << place % 8
        assert ("not a kmlsh" if place < 8 else "damaged") in refusal(path, altered, mapped)


def test_foreign_longer_and_newer_files(path, mapped):
    data = path.read_bytes()
    assert "not a kmlsh index" in refusal(path, b"\x93NUMPY" + data, mapped)
    assert "too many" in refusal(path, data + b"\0", mapped)
    header = data[:8] + struct.pack("<I", 4) + data[12:32]
    message = refusal(path, header + struct.pack("<I", zlib.crc32(header)) + data[36:], mapped)
    assert "newer format version 4;" in message


@pytest.mark.parametrize(
    "entry",
    [
        {"shape": [2**40]},
        {"shape": [-1]},
        {"shape": [1.0]},
        {"shape": 3},
        {"shape": [2**47, 2**47]},
        {"type": "|O"},
        {"name": []},
    ],
)
def test_an_impossible_array_is_refused_before_any_allocation(path, mapped, entry):
    listing = [{"name": "a", "type": "<f8", "shape": [0], "crc32": 0} | entry]
    text = json.dumps({"settings": {}, "arrays": listing}).encode()
    header = struct.pack(
        "<8sIIQQ", b"\x89KMLSH\r\n", 1, zlib.crc32(text), len(text), 36 + len(text)
    )
    assert "damaged" in refusal(path, header + struct.pack("<I", zlib.crc32(header)) + text, mapped)
