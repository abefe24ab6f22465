"""Numbered rows, and the input as blocks of them.

The blocks' bounds depend on the input's shape alone, never on its chunks.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import dask.array as da
import numpy as np
from dask import delayed

from kmlsh._base.arrays import Doubles, Flags, Longs, Mask, Matrix, offsets_from, slices
from kmlsh._base.checks import check_vectors
from kmlsh._base.limits import MAX_ROWS
from kmlsh.distributed._running import Runner, Task

NEIGHBOUR = np.dtype([("distance", np.float64), ("row", np.uint32)])
_BLOCK_BYTES = 1 << 24
_BLOCK_ROWS = 1 << 17


@dataclass(frozen=True)
class NumberedRows:
    """Some rows of the whole: their numbers in it, and a vector or other record for each."""

    numbers: Longs
    values: Matrix
    ranks: Longs | None = None  # rows take their turns by rising rank, and then by number
    labels: Longs | None = None  # only rows with the same label are compared

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(None if c[0] is None else np.concatenate(c) for c in columns))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, part: slice | Matrix) -> "NumberedRows":
        return NumberedRows(*(None if c is None else c[part] for c in vars(self).values()))  # type: ignore[arg-type]

    def __sizeof__(self) -> int:
        """Dask spills by this."""
        return sum(column.nbytes for column in self.columns().values())

    def columns(self) -> dict[str, Matrix]:
        return {name: column for name, column in vars(self).items() if column is not None}

    def in_order(self) -> "NumberedRows":
        return self[np.argsort(self.numbers, kind="stable")]

    def by_turn(self) -> Longs:
        """Positions, from the first row's to the last one's."""
        return np.lexsort([self.numbers] if self.ranks is None else [self.numbers, self.ranks])

    def turns(self) -> Longs:
        return np.argsort(self.by_turn())

    def paired(self, places: Longs, others: Longs, distances: Doubles) -> "NumberedRows":
        """The rows at these places, each with a `NEIGHBOUR` in place of its vector."""
        values = np.empty(len(places), NEIGHBOUR)
        values["distance"], values["row"] = distances, others
        ranks = None if self.ranks is None else self.ranks[places]
        return NumberedRows(self.numbers[places], values, ranks)


def block_sizes(n_rows: int, row_bytes: int) -> tuple[int, ...]:
    size = min(max(_BLOCK_BYTES // row_bytes, 1), _BLOCK_ROWS)
    return tuple(part.stop - part.start for part in slices(n_rows, size))


@dataclass(frozen=True)
class Blocks:
    """Task i gives checked `NumberedRows`, ascending, from the number bounds[i] up to the next.

    Those are the rows at the places from offsets[i] up to the next. In the whole, the two agree.
    """

    tasks: list[Task]
    bounds: Longs
    offsets: Longs
    empty: NumberedRows  # it has a block's columns and types

    @classmethod
    def of(
        cls, name: str, array: object, runner: Runner, *, dim: int | None = None, **more: Any
    ) -> "Blocks":
        """With `dim`, the array must have that many columns, and may be empty.

        `more` are Dask arrays of int64 for the other columns, or None.
        """
        sized = with_sizes(name, array)
        if sized.ndim != 2:
            raise ValueError(f"{name} must have the shape (rows, dim); got {sized.shape}")
        n_rows, n_columns = map(int, sized.shape)
        if dim is not None and n_columns != dim:
            raise ValueError(f"{name} has the shape {sized.shape}, but the dimension is {dim}")
        if dim is None and not sized.size:
            raise ValueError(f"{name} is empty: its shape is {sized.shape}")
        if n_rows > MAX_ROWS:
            raise ValueError(f"{name} has {n_rows:,} rows; the limit is {MAX_ROWS:,}")
        nothing = np.empty(0, np.int64)
        like = check_vectors(name, np.zeros((1, n_columns), sized.dtype))[:0]
        more = {column: given for column, given in more.items() if given is not None}
        counts = block_sizes(n_rows, like.shape[1] * like.itemsize)
        offsets = offsets_from(np.array(counts, np.int64))

        def chunks(given: Any) -> Any:
            shape = (counts, -1)[: given.ndim]
            return given.rechunk(shape, method="tasks").to_delayed().ravel() if counts else []

        others = {column: chunks(given) for column, given in more.items()}
        reads = [
            (name, chunk, first, like.dtype, {column: others[column][i] for column in others})
            for i, (chunk, first) in enumerate(zip(chunks(sized), offsets.tolist(), strict=False))
        ]
        sums = runner.compute("Checking", [delayed(_first_read)(*read) for read in reads])
        tasks = [delayed(_unchanged)(crcs, *read) for crcs, read in zip(sums, reads, strict=True)]
        return cls(
            tasks, offsets, offsets, NumberedRows(nothing, like, **dict.fromkeys(more, nothing))
        )

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @property
    def dim(self) -> int:
        return int(self.empty.values.shape[1])

    @property
    def row_bytes(self) -> int:
        return self.dim * self.empty.values.itemsize

    @property
    def spans(self) -> list[slice]:
        """Of each block's numbers."""
        return [slice(*ends) for ends in pairwise(self.bounds.tolist())]

    def only(self, wanted: Mask) -> "Blocks":
        """The rows that are `wanted`, by number, which must be among these. Small blocks merge."""
        if np.count_nonzero(wanted) == len(self):
            return self
        size, groups = np.diff(self.offsets).max(), list[list[Task]]()
        firsts, counts = list[int](), list[int]()
        for task, span in zip(self.tasks, self.spans, strict=True):
            if not (count := int(np.count_nonzero(wanted[span]))):
                continue
            if not groups or counts[-1] + count > size:
                groups.append([])
                firsts.append(span.start)
                counts.append(0)
            groups[-1].append(delayed(_some)(task, span.start, np.packbits(wanted[span])))
            counts[-1] += count
        tasks = [
            group[0] if len(group) == 1 else delayed(NumberedRows.joined)(group) for group in groups
        ]
        bounds = np.array([*firsts, self.bounds[-1]], np.int64)
        return Blocks(tasks, bounds, offsets_from(np.array(counts, np.int64)), self.empty)

    def held(self, runner: Runner) -> "Blocks":
        """On the workers, so that the rows around these are not read again."""
        return replace(self, tasks=list(runner.persist("Gathering", self.tasks)))

    def at_places(self, places: Longs, runner: Runner, stage: str) -> NumberedRows:
        """Bring these rows to this process. They may repeat, and keep their order."""
        return self._fetch(places, self.offsets, _at_places, runner, stage)

    def numbered(self, numbers: Longs, runner: Runner, stage: str) -> NumberedRows:
        """As `at_places`."""
        return self._fetch(numbers, self.bounds, _numbered, runner, stage)

    def _fetch(
        self, asked: Longs, starts: Longs, pick: Any, runner: Runner, stage: str
    ) -> NumberedRows:
        wanted, order = np.unique(asked, return_inverse=True)
        shares = np.split(wanted, np.searchsorted(wanted, starts[1:-1]))
        picks = [
            delayed(pick)(task, share, start)
            for task, share, start in zip(self.tasks, shares, starts.tolist(), strict=False)
            if len(share)
        ]
        return NumberedRows.joined([self.empty, *runner.compute(stage, picks)])[order]


def with_sizes(name: str, array: object) -> Any:
    """The Dask array, with the sizes of its chunks known."""
    if not isinstance(array, da.Array):
        raise TypeError(
            f"{name} must be a Dask array; got {type(array).__name__}: use "
            "dask.array.from_array, or a Dask DataFrame's to_dask_array()"
        )
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _checked(
    name: str, chunk: Any, first: int, dtype: np.dtype[Any], more: dict[str, Longs]
) -> NumberedRows:
    vectors = check_vectors(name, chunk, first_row=first).astype(dtype, copy=False)
    return NumberedRows(np.arange(first, first + len(vectors)), vectors, **more)


def _checksum(block: NumberedRows) -> list[int]:
    return [zlib.crc32(np.ascontiguousarray(column).data) for column in block.columns().values()]


def _first_read(*read: Any) -> list[int]:
    return _checksum(_checked(*read))


def _unchanged(checksum: list[int], name: str, *read: Any) -> NumberedRows:
    """A join reads the array several times, and knows a row only by its number."""
    if _checksum(block := _checked(name, *read)) != checksum:
        if block.ranks is not None or block.labels is not None:
            name, advice = f"{name}, priority or by", "persist() on the frame that they come from"
        else:
            advice = f"{name} = {name}.persist()"
        raise ValueError(
            f"{name} gives other rows each time it is computed, as after a data frame's merge or "
            f"shuffle; fix them first with {advice}, or save and reload them"
        )
    return block


def _some(block: NumberedRows, first: int, bits: Flags) -> NumberedRows:
    return block[np.flatnonzero(np.unpackbits(bits)[block.numbers - first])]


def _at_places(block: NumberedRows, places: Longs, offset: int) -> NumberedRows:
    return block[places - offset]


def _numbered(block: NumberedRows, numbers: Longs, _: int) -> NumberedRows:
    return block[np.searchsorted(block.numbers, numbers)]
