"""The commands that change an index's rows, or ask which it has."""

import contextlib
import os
import re
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from typer import Argument

from kmlsh import Index, VectorFile
from kmlsh._base.arrays import Longs, Mask
from kmlsh._cli import flags, inputs
from kmlsh._cli.flags import Run, flag
from kmlsh._cli.inputs import Reading
from kmlsh._cli.messages import Failure, Misuse, about, warn
from kmlsh._cli.outputs import Named, Output, check_destination, writing
from kmlsh._files.errors import counted, listing, quote

SaveAs = Annotated[
    str | None,
    flag("-o", "--output", value="FILE", help="Save the result here, and leave INDEX as it is."),
]
IdsFrom = Annotated[
    list[str] | None,
    flag("--ids-from", value="FILE", help="Ids, one a line; - is standard input."),
]
NamesFrom = Annotated[
    list[str] | None, flag("--names-from", value="FILE", help="Names, one a line.")
]


def add(
    index_file: flags.IndexPath,
    file: flags.VectorsPath,
    *,
    upsert: Annotated[
        bool, flag("--upsert", help="A row whose name is in the index replaces the one there.")
    ] = False,
    output: SaveAs = None,
    reading: Reading,
    run: Run,
) -> None:
    """Add a file's rows to an index, or with --upsert replace those of the same names.

    New rows get the next ids, in order, and a replaced row keeps its own. Ids never shift and are
    never used twice. The same --upsert again changes nothing.

    \b
    Examples:
      kmlsh add index.kmlsh more.csv
      kmlsh add index.kmlsh more.csv --upsert
      kmlsh add index.kmlsh more.csv -o larger.kmlsh
    """
    with _changing(index_file, output, [file], run) as index:
        found, before = read_for(index_file, index, file, reading, run), index._snapshot
        present = index.contains(names=found.names or ())
        if upsert and len(found.vectors):
            _check_named(index_file, index, file, found)
        with about(file):
            ids = (index.upsert if upsert else index.add)(found, progress=run.progress)
    if not upsert:
        _warn_of_repeats(file, found.names or [], present)
        change = _added(ids)
    elif index._snapshot is before:
        change = "nothing to change"
    else:
        change = f"{_added(ids[~present])}, brought {present.sum():,} up to date"
    _finish_change(change, output or index_file, index, run)


def read_for(index_file: str, index: Index, path: str, reading: Reading, run: Run) -> VectorFile:
    """Queries or new rows. An index that was built from an empty table takes any dimension."""
    bits = index._snapshot.form.metric.takes_bits
    found = inputs.read(path, reading, run, bits=bits, may_be_empty=True, may_be_lone=True)
    if not index.dim and not reading.standardize:
        return found
    return inputs.matched_to_index(path, found, index_file, index, reading, run)


def _check_named(index_file: str, index: Index, file: str, found: VectorFile) -> None:
    if found.names is None:
        raise Failure(f"{file} has no names, which --upsert goes by; --name-column picks them")
    if len(index) and index.names([]) is None:
        raise Failure(f"{index_file} has no names, so --upsert cannot tell which rows to replace")


def _warn_of_repeats(file: str, names: list[str], present: Mask) -> None:
    if known := [name for name, is_in in zip(names, present, strict=False) if is_in and name]:
        warn(
            f"{file}: the index already had the names of {counted(len(known), 'row')}, such as "
            f"{quote(known[0])}, and now has both; --upsert replaces rows instead"
        )
    elif repeated := [name for name, count in Counter(names).items() if count > 1 and name]:
        warn(
            f"{file}: several rows share a name, for {counted(len(repeated), 'name')} such as "
            f"{quote(repeated[0])}; all are added"
        )


def _added(ids: Longs) -> str:
    span = "".join(f" (id {only})" for only in ids[:1])
    return f"added {counted(len(ids), 'row')}" + (
        span if len(ids) < 2 else f" (ids {ids[0]} to {ids[-1]})"
    )


def remove(
    index_file: flags.IndexPath,
    ids: Annotated[list[int] | None, Argument(metavar="[ID]...", help="Ids to remove.")] = None,
    *,
    names: Annotated[
        list[str] | None,
        flag("--name", value="NAME", help="Remove every row of this name. May be repeated."),
    ] = None,
    ids_from: IdsFrom = None,
    names_from: NamesFrom = None,
    by_id: Annotated[
        bool, flag("--by-id", help="The numbers are ids, though rows have such numbers as names.")
    ] = False,
    ignore_missing: Annotated[
        bool, flag("--ignore-missing", help="Pass over ids and names that are not in the index.")
    ] = False,
    output: SaveAs = None,
    run: Run,
) -> None:
    """Remove rows from an index, by id or by name.

    If any of them is not in the index, nothing is removed, unless --ignore-missing is given.

    \b
    Examples:
      kmlsh remove index.kmlsh 17 42
      kmlsh remove index.kmlsh --name digit-5
      kmlsh remove index.kmlsh --ids-from old.txt
    """
    if not (ids or names or ids_from or names_from):
        raise Misuse("say which rows to remove: ids, --name, --ids-from or --names-from")
    with about(index_file):
        numbers, wanted = sorted(set(listed_ids(ids, ids_from))), listed_names(names, names_from)
    lists = [*(ids_from or ()), *(names_from or ())]
    with _changing(index_file, output, lists, run) as index, about(index_file):
        named, before = ids_named(index, wanted, must_exist=not ignore_missing), len(index)
        _say_which(index, numbers, by_id, run)
        n_missing = (~index.contains(numbers)).sum() + (~index.contains(names={*wanted})).sum()
        index.remove(sorted({*numbers, *named}), missing="ignore" if ignore_missing else "raise")
    passed = f", passed over {n_missing:,} that it lacks" if n_missing else ""
    change = f"removed {counted(before - len(index), 'row')}{passed}"
    _finish_change(change, output or index_file, index, run)


def contains(
    index_file: flags.IndexPath,
    ids: Annotated[list[int] | None, Argument(metavar="[ID]...", help="Ids to look for.")] = None,
    *,
    names: Annotated[
        list[str] | None, flag("--name", value="NAME", help="A name to look for. May be repeated.")
    ] = None,
    ids_from: IdsFrom = None,
    names_from: NamesFrom = None,
    output: Output,
    run: Run,
) -> None:
    """Tell which ids, or which names, an index has.

    Writes id and contained, or contained and name, in the order given.

    \b
    Examples:
      kmlsh contains index.kmlsh 17 5000
      kmlsh contains index.kmlsh --name digit-5 --name new
    """
    if bool(ids or ids_from) == bool(names or names_from):
        raise Misuse("give either ids (or --ids-from), or --name (or --names-from)")
    output.check(index_file, *(ids_from or ()), *(names_from or ()))
    with about(index_file):
        numbers, wanted = listed_ids(ids, ids_from), listed_names(names, names_from)
    index = inputs.load(index_file, run)
    if names or names_from:
        found = index.contains(names=wanted)
        output.write({"contained": found, "name": Named(wanted, np.arange(len(wanted)))}, run)
    else:
        warn_if_names(index, numbers, "--name or --names-from")
        found = index.contains(numbers)
        output.write({"id": np.array(numbers, np.int64), "contained": found}, run)
    run.finish(f"{index_file} has {found.sum():,} of {len(found):,}")


def listed_ids(given: list[int] | None, paths: list[str] | None) -> list[int]:
    ids = list(given or ())
    for path in paths or ():
        for number, line in _lines(path):
            try:
                ids.append(int(line))
            except ValueError:
                raise Failure(f"{path}: line {number}: {quote(line)} is not an id") from None
    if huge := [number for number in ids if not -(2**63) <= number < 2**63]:
        raise ValueError(f"the id {huge[0]} is not in the index, whose ids have 64 bits")
    return ids


def listed_names(given: list[str] | None, paths: list[str] | None) -> list[str]:
    return [*(given or ()), *(name for path in paths or () for _, name in _lines(path))]


def _lines(path: str) -> list[tuple[int, str]]:
    if not (lines := inputs.read_lines(path)):
        warn(f"{path}: the list is empty")
    return lines


def ids_named(index: Index, wanted: list[str], *, must_exist: bool = True) -> list[int]:
    snapshot = index._snapshot
    if wanted and len(snapshot) and snapshot.names is None:
        raise ValueError("the index has no names; give its rows by id")
    return list(snapshot.ids[snapshot.rows_named(wanted, must_exist=must_exist)[1]].tolist())


def warn_if_names(index: Index, ids: list[int], instead: str) -> None:
    snapshot = index._snapshot
    places, rows = snapshot.rows_named(list(map(str, ids)))
    if len(odd := np.flatnonzero(snapshot.ids[rows] != np.array(ids, np.int64)[places])):
        warn(
            f"{ids[places[odd[0]]]} is taken as an id, a row's number from 0, but is also the name "
            f"of the row with the id {snapshot.ids[rows[odd[0]]]}; for names, pass {instead}"
        )


def _say_which(index: Index, ids: list[int], surely: bool, run: Run) -> None:
    """An id is a row's number, which is easily taken for a number in the table's own id column."""
    all_names = index.names(index.ids) if ids else None
    if all_names is None:
        return
    unknown = [] if surely else np.setdiff1d(ids, index.ids).tolist()
    if len(taken := np.flatnonzero(index.contains(names=map(str, unknown)))):
        number = unknown[taken[0]]
        raise ValueError(
            f"the id {number} is not in the index; for the row of that name, give --name {number}"
        )
    if not (ids := np.intersect1d(ids, index.ids).tolist()):
        return
    named = list(zip(ids, index.names(ids) or [], strict=True))
    spelt = {int(name) for name in all_names if re.fullmatch("0|[1-9][0-9]{0,18}", name)}
    # Where the names count like the ids, a number may also be that of a row which is gone.
    count_alike = all(map(str.isdigit, all_names)) and min(spelt, default=-1) in range(
        max(ids) + len(index)
    )
    for number, name in () if surely else named:
        if str(number) != name and (number in spelt or (count_alike and number)):
            raise ValueError(
                f"{number} may be a name, or the id of the row named {quote(name)}, as ids are row "
                f"numbers from 0; pass --name {number} (or --names-from), or else --by-id"
            )
    run.note(f"by id: {listing([f'{number} is named {quote(name)}' for number, name in named])}")


@contextlib.contextmanager
def _changing(path: str, output: str | None, sources: list[str], run: Run) -> Iterator[Index]:
    """Yield the index, and save it if the block ends well and there is something to save."""
    with _locked(path):
        check_destination(output or path, *sources)
        index = inputs.load(path, run)
        before = index._snapshot
        yield index
        if output is not None or index._snapshot is not before:
            with writing(output or path):
                index.save(output or path)


@contextlib.contextmanager
def _locked(path: str) -> Iterator[None]:
    """Make commands that change one index take turns, so that none undoes another's change."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    while True:
        with open(path, "rb") as file:
            with contextlib.suppress(OSError):  # some file systems have no locks
                fcntl.flock(file, fcntl.LOCK_EX)
            # Saving replaces the file, so the lock that was waited for may be on the old one.
            if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                yield
                return


def _finish_change(change: str, path: str, index: Index, run: Run) -> None:
    run.finish(f"{path}: {change}, now {len(index):,} in all")
    if index.recall is not None and index.recall.stale:
        warn(
            f"{path} has changed much since its recall was measured; "
            "kmlsh search and kmlsh report measure it afresh"
        )
