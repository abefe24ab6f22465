"""`read_vectors`: tells a file's format and hands it to that format's reader."""

import contextlib
import dataclasses
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kmlsh._base.arrays import slices
from kmlsh._base.limits import MAX_DIM
from kmlsh._files.binary import layouts
from kmlsh._files.errors import SKIP_ADVICE, NoRows, ReadError, option
from kmlsh._files.folders.listing import Part, is_several, list_parts
from kmlsh._files.folders.parts import read_parts
from kmlsh._files.result import HASH_TYPES, Options, VectorFile
from kmlsh._files.source import Source

_TABLE_OPTIONS = ("columns", "name_column", "dtype")
_OPTIONS_OF = {
    "npy": (),
    "npz": ("key", "name_column"),
    "hdf5": ("key", "name_column"),
    "safetensors": ("key", "name_column"),
    **dict.fromkeys([*layouts.VECS_TYPES, *layouts.BIN_TYPES], ()),
    "ibin": ("key",),
    "parquet": _TABLE_OPTIONS,
    "arrow": _TABLE_OPTIONS,
    "csv": (*_TABLE_OPTIONS, "header", "skip_lines", "delimiter", "decimal", "quoting", "encoding"),
    "jsonl": (*_TABLE_OPTIONS, "key", "encoding"),
    "glove": ("encoding",),
    "word2vec": ("encoding",),
    "word2vec-binary": ("encoding",),
}
FORMATS = tuple(_OPTIONS_OF)
_TABLES = ("parquet", "arrow", "csv", "jsonl")
_PACKED_TYPES = ("float32", "float16", "bfloat16", "float64", "int8", "uint8", "int16", "int32")

_ALIASES = {
    "tsv": "csv",
    "h5": "hdf5",
    "pq": "parquet",
    "feather": "arrow",
    "arrows": "arrow",
    "ndjson": "jsonl",
    "json": "jsonl",
    "vec": "word2vec",
    "fasttext": "word2vec",
}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    _HDF5: "hdf5",
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "arrow",
    b"FEA1": "arrow",
    b"\xff\xff\xff\xff": "arrow",
}
_REFUSED = {
    "pickles can run code, so they are never loaded: save the vectors as .npy": (
        "pkl pickle joblib pt pth"
    ),
    "workbooks are not read: save the sheet as CSV": "xlsx xlsm xls ods",
    "of compressed files only gzip is read: unpack this one first": "zip bz2 xz zst 7z tar tgz",
}


def read_vectors(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    columns: str | Sequence[str | int] | None = None,
    name_column: str | int | None = None,
    key: str | None = None,
    header: bool | None = None,
    skip_lines: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dtype: str | None = None,
    skip_incomplete: bool = False,
    quoting: str | None = None,
) -> VectorFile:
    """Read a file of vectors, giving `.vectors` of shape (n, d) and `.names` (n strings or None).

    Every option is worked out from the file when left as None, and `.describe()` on the result
    says what was chosen. Large binary files are memory-mapped. Nothing is ever unpickled.

    Args:
        path: The file, which may be gzipped; or a folder or pattern of parts.
        format: One of npy, npz, hdf5, safetensors, fvecs, ivecs, bvecs, fbin, u8bin, i8bin, ibin,
            parquet, arrow, csv (with any delimiter), jsonl, glove, word2vec and word2vec-binary.
        columns: The table columns that hold coordinates: labels, ranges such as "x:z", patterns
            such as "dim_*", paths such as "data.vector", or positions from 0. Without a header
            the labels are "1", "2", ...
        name_column: The column (or the array of an npz or HDF5 file) that holds the names, or
            False for no names.
        key: The array to take from an npz, HDF5 or safetensors file; in JSON, the path of the rows.
            A pattern such as "proteins/*" takes each matching array as one row.
        header: Whether a text table has a row of column labels.
        skip_lines: How many lines at the top of a text table to pass over.
        delimiter: The character between the fields of a text table; " " is any run of blanks.
        decimal: The decimal mark of a text table, "." or ",".
        encoding: The encoding of a text file, such as "cp1251".
        dtype: The number type of vectors that a table holds as bytes or base64, such as "float32".
            For a column of hashes or fingerprints, "hex" or "uint64".
        skip_incomplete: Leave out rows with a missing or infinite value; `.rows` numbers the rest.
        quoting: How a text table writes a quote inside a cell: "double" (""), "backslash" (\\"), or
            "none" if quotes are plain text.

    Raises:
        ValueError: The file is damaged or ambiguous. The message names the cause, the line and
            column, and the option that settles it.
        OSError: The file cannot be opened.
    """
    text = header, skip_lines, delimiter, decimal, encoding
    options = Options(columns, name_column, key, *text, dtype, skip_incomplete, quoting)
    return read(path, format, options)


def read(path: str | os.PathLike[str], format: str | None, options: Options) -> VectorFile:
    if not is_several(path):
        return _read_file(path, format, options)
    listed = list_parts(path)
    reader = PartReader.of(listed.parts, format, options)
    return read_parts(listed, reader.read, options)


@dataclasses.dataclass(frozen=True)
class PartReader:
    format: str | None
    options: Options
    upright: bool = False  # each part is one vector, with a number on each line

    @classmethod
    def of(cls, parts: Sequence[Part], format: str | None, options: Options) -> "PartReader":
        """`np.savetxt` writes a vector upright. Parts of one column are hardly equally long."""
        plain = cls(format, dataclasses.replace(options, copy=None, also=()))
        if len(parts) < 2 or options.columns is not None:
            return cls(format, options)
        sizes = set()
        for part in *parts[:2], parts[-1]:
            is_text = part.path.suffix.lower() in (".txt", ".csv", ".tsv")
            try:
                found = is_text and part.path.stat().st_size < 32 * MAX_DIM and plain.read(part)
            except ReadError:  # the real reading will tell
                found = False
            if not found or found.columns != ("1",) or found.vectors.shape[1] > 1:
                return cls(format, options)
            sizes.add(len(found._complete()))
        return cls(format, options, len(sizes) == 1)

    def options_for(self, part: Part, name_column: str | None) -> Options:
        options = dataclasses.replace(
            self.options, is_part=True, may_be_lone=True, constants=part.columns
        )
        if options.name_column is None and name_column is not None and not name_column.isdigit():
            options = dataclasses.replace(options, name_column=name_column)
        return options

    def read(self, part: Part, name_column: str | None = None) -> VectorFile:
        options = self.options_for(part, name_column)
        if not self.upright:
            return _read_file(part.path, self.format, options)
        plain = dataclasses.replace(options, copy=None, also=(), skip_incomplete=False)
        row = VectorFile(
            _read_file(part.path, self.format, plain).vectors.reshape(1, -1), format="csv"
        )
        return _with_columns(row, options)


def _read_file(path: str | os.PathLike[str], format: str | None, options: Options) -> VectorFile:
    with about_file(path):
        found = _read_as(*open_as(Path(path), format, options.is_part), options)
        if found.format not in _TABLES and found.vectors.size:
            found = _with_columns(found, options)
        return _checked(found, options.skip_incomplete)


def _with_columns(found: VectorFile, options: Options) -> VectorFile:
    """For the formats that are arrays, and no tables."""
    if options.also or options.copy:
        from kmlsh._files.columns.beside import with_columns

        found = with_columns(found, options)
    return dataclasses.replace(found, _beside={})


@contextlib.contextmanager
def about_file(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ReadError as error:
        name = os.fspath(path)
        error.args = (f"{name if name.isprintable() else repr(name)}: {error.args[0]}",)
        raise


def open_as(path: Path, format: str | None, is_part: bool) -> tuple[str | None, Source]:
    """A file's content, and its format if that shows without reading it as text."""
    name = path.name.lower()
    extension = Path(name.removesuffix(".gz")).suffix[1:]
    named = _format_named(extension if format is None else format)
    if format is not None and named is None:
        raise ReadError(f"{option('format')} must be one of {', '.join(FORMATS)}, not {format!r}")
    source = Source.open(path)
    # These formats have no magic number, so their first bytes may look like anyone else's.
    bare = named in layouts.VECS_TYPES or named in layouts.BIN_TYPES
    if name.endswith(".gz") or not bare:
        source = source.unzipped()
    if not len(source.data):
        is_whole = is_part or named in ("csv", "jsonl") or extension == "txt"
        raise (NoRows if is_whole else ReadError)("the file is empty")
    if format is None and not bare:
        named = _format_of_content(source, extension) or named
    return named, source


def _format_named(name: str) -> str | None:
    name = str(name).lower().lstrip(".")
    return name if name in _OPTIONS_OF else _ALIASES.get(name)


def _format_of_content(source: Source, extension: str) -> str | None:
    for advice, extensions in _REFUSED.items():
        if extension in extensions.split():
            raise ReadError(advice)
    head = source.data[:8]
    for magic, format in _MAGIC.items():
        if head.startswith(magic):
            return format
    if any(source.data[at : at + 8] == _HDF5 for at in (512, 1024, 2048, 4096)):  # after a header
        return "hdf5"
    if source.data[:10] == b"MATLAB 5.0":
        raise ReadError("of MATLAB's files only version 7.3 is read: save it with -v7.3, or as npy")
    if head[4:] == bytes(4) and source.data[8:10] == b'{"':
        return "safetensors"
    if head.startswith((793712314).to_bytes(4, "little")):
        raise ReadError("this is a fastText model: read the .vec file that comes with it")
    if layouts.is_word2vec(source.data):
        return "word2vec-binary"
    if extension == "bin":
        raise ReadError(f"this is not binary word2vec; name its format with {option('format')}")
    return None


def _read_as(format: str | None, source: Source, options: Options) -> VectorFile:
    """Readers are imported here, so that PyArrow loads only for files that need it."""
    if format in (None, "csv", "jsonl", "glove", "word2vec"):
        return _read_text(format, source, options)
    assert format is not None
    check_options(format, options)
    if format in layouts.VECS_TYPES:
        result = layouts.read_vecs(source, format)
    elif format in layouts.BIN_TYPES:
        result = layouts.read_bin(source, format, options)
    elif format == "word2vec-binary":
        result = layouts.read_word2vec(source.data, options)
    elif format in ("parquet", "arrow"):
        from kmlsh._files.binary.columnar import read_columnar

        result = read_columnar(source, format, options)
    else:
        from kmlsh._files.binary import arrays, hdf5

        readers = {"npy": arrays.read_npy, "npz": arrays.read_npz, "hdf5": hdf5.read_hdf5}
        readers["safetensors"] = arrays.read_safetensors
        result = readers[format](source, options)
    return dataclasses.replace(result, format=format)


def _read_text(format: str | None, source: Source, options: Options) -> VectorFile:
    from kmlsh._files.text import decoding, delimited, jsonl, words
    from kmlsh._files.writing import copying

    data, notes = decoding.as_utf8(source.data, options.encoding)
    if options.copy is not None and not options.is_part:
        options.copy.text = copying.Lines(source.data, data, options.encoding)
    if format is None and re.match(rb'\s*(\[\s*)?\{\s*"', data):
        format = "jsonl"
    elif format is None:
        is_table = dataclasses.replace(options, encoding=None, skip_incomplete=False) != Options()
        format = (None if is_table else words.format_of(data)) or "csv"
    check_options(format, options)
    if format == "jsonl":
        result = jsonl.read_jsonl(data, options)
    elif format == "csv":
        result = delimited.read_table(data, options)
    else:
        result = words.read_words(data, options)
    return dataclasses.replace(result, format=format, notes=(*notes, *result.notes))


def check_options(format: str, options: Options) -> None:
    for name in (field.name for field in dataclasses.fields(options) if field.compare):
        allowed = name in (*_OPTIONS_OF[format], "skip_incomplete", "also")
        if getattr(options, name) is not None and not allowed:
            raise ReadError(f"{option(name)} does not apply to {format} files")
    types = (*(("uint8", "int8") if options.bits else _PACKED_TYPES), *HASH_TYPES)
    if options.dtype not in (None, *types):
        raise ReadError(
            f"{option('dtype')} must be one of {', '.join(types)}, not {options.dtype!r}"
        )


def _checked(result: VectorFile, skip_incomplete: bool) -> VectorFile:
    vectors = result.vectors
    if vectors.size == 0:
        raise NoRows(f"the file holds no vectors: its shape is {vectors.shape}")
    # A mapped file is left unread; whatever searches it checks its values.
    if vectors.dtype.kind != "f" or (isinstance(vectors, np.memmap) and not skip_incomplete):
        return result
    blocks = slices(len(vectors), max(1, (1 << 18) // vectors.shape[1]))
    complete = np.concatenate([np.isfinite(vectors[block]).all(axis=1) for block in blocks])
    if complete.all():
        return result
    if skip_incomplete:
        names = result.names and list(itertools.compress(result.names, complete))
        others = tuple(column.filter(complete) for column in result._others)
        return dataclasses.replace(
            result, vectors=np.asarray(vectors[complete]), names=names, _others=others
        )._among(complete)
    row = int(complete.argmin())
    column = int(np.isfinite(vectors[row]).argmin())
    raise ReadError(
        f"row {row + 1}, column {column + 1} (counting from 1): "
        f"{vectors[row, column]} is not a finite number; {SKIP_ADVICE}"
    )
