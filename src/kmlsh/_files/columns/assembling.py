"""Makes the vectors and names of a table that is read block by block."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kmlsh._files.columns.cells import Column, Notation, incomplete_rows, matrix
from kmlsh._files.columns.choosing import Choice, choose, names_in
from kmlsh._files.columns.hashes import as_bit_lists, as_bits
from kmlsh._files.columns.wrappings import as_lists, typed_column
from kmlsh._files.errors import BadCell, NoRows, counted
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.stack import Stack


class Block(NamedTuple):
    choice: Choice
    vectors: NDArray[Any]
    names: list[str]
    others: list[Any]
    complete: NDArray[np.bool_]
    beside: list[Column]


class Assembler:
    """The first block decides which columns are used."""

    def __init__(
        self, options: Options, notation: Notation, beside: Mapping[str, Any] | None = None
    ) -> None:
        """`beside` are Arrow arrays from outside the table, with a value for each of its rows."""
        self._options, self._notation = options, notation
        self._beside, self._n_rows = beside or {}, 0
        self.choice: Choice | None = None
        self._vectors, self._names = Stack(), list[str]()
        self._others: list[list[Any]] = [[] for _ in options.also]
        self._complete: list[NDArray[np.bool_]] = []

    def block(self, table: list[Column]) -> Block:
        """Changes nothing. Raises `BadCell` for the caller to locate."""
        beside = self._columns_beside(table)
        table = [*table, *beside]
        choice = self.choice or choose(table, self._options)
        present = _finder(table)
        coordinates = [
            as_bit_lists(column) if column.spelling else as_lists(column, self._options.dtype)
            for column in map(present, choice.coordinates)
        ]
        rest = [present(c) for c in (choice.names, *choice.others) if c is not None]
        complete = np.ones(len(table[0].values), bool)
        if self._options.skip_incomplete:
            complete = ~incomplete_rows(coordinates)
            coordinates, rest = ([c.only(complete) for c in part] for part in (coordinates, rest))
        try:
            vectors = matrix(coordinates, self._notation) if complete.any() else np.empty((0, 0))
            names = names_in(rest.pop(0)) if choice.names else []
        except BadCell as fault:
            fault.row = int(np.flatnonzero(complete)[fault.row])
            raise
        before = self._vectors.rows
        if len(before) and len(vectors) and vectors.shape[1] != before.shape[1]:
            cause = (
                f"it has {counted(vectors.shape[1], 'value')} where others have {before.shape[1]:,}"
            )
            raise BadCell(
                int(complete.argmax()), coordinates[0].title, f"the lists are ragged: {cause}"
            )
        return Block(choice, vectors, names, [column.values for column in rest], complete, beside)

    def _columns_beside(self, table: list[Column]) -> list[Column]:
        count, labels = len(table[0].values), {column.label for column in table}
        found = {label: values[self._n_rows :][:count] for label, values in self._beside.items()}
        for label, value in self._options.constants.items():
            if label not in labels:  # some writers keep such a column in the files too
                found[label] = pa.repeat(value, count)
        return [
            dataclasses.replace(
                typed_column(place, label + "_" * (label in labels), pa.chunked_array([values])),
                is_beside=True,
            )
            for place, (label, values) in enumerate(found.items(), len(table))
        ]

    def keep(self, block: Block, own: Any = None) -> None:
        """`own` is the block as a table for `Options.copy`, if that wants one."""
        if own is not None and self._options.copy is not None:
            for column in block.beside:
                if column.name in self._options.constants:
                    own = own.append_column(column.name, column.values)
            self._options.copy.add(own)
        self._n_rows += len(block.complete)
        self.choice = block.choice
        if len(block.vectors):
            self._vectors.add(block.vectors)
        self._names += block.names
        self._complete.append(block.complete)
        for kept, values in zip(self._others, block.others, strict=True):
            kept.append(values)

    def result(self) -> VectorFile:
        choice = self.choice
        if choice is None:
            raise NoRows("the table holds no rows")
        vectors, options = self._vectors.rows, self._options
        found = VectorFile(
            as_bits(vectors, choice.coordinates, options.dtype) if options.wants_bits else vectors,
            self._names if choice.names else None,
            columns=tuple(column.name for column in choice.coordinates),
            name_column=choice.names.name if choice.names else None,
            skipped=choice.skipped,
            _others=tuple(map(joined, self._others)),
        )
        return found._among(np.concatenate(self._complete))


def joined(parts: list[Any]) -> Any:
    """Chunked arrays as one; as text, if their types differ."""
    types = {part.type for part in parts if part.null_count < len(part)} or {parts[0].type}
    kind = types.pop() if len(types) == 1 else pa.large_string()
    return pa.chunked_array([chunk for part in parts for chunk in part.cast(kind).chunks], kind)


def _finder(table: list[Column]) -> Callable[[Column], Column]:
    """A later block may have other columns than the first, or lack some."""
    by_label = {column.label: column for column in table}

    def present(chosen: Column) -> Column:
        if (len(by_label) < len(table) and not chosen.is_beside) or chosen.label is None:
            return dataclasses.replace(chosen, values=table[chosen.position].values)
        if chosen.label in by_label:
            return dataclasses.replace(chosen, values=by_label[chosen.label].values)
        nothing = pa.chunked_array([pa.nulls(len(table[0].values), pa.string())])
        return dataclasses.replace(chosen, values=nothing)

    return present
