"""Puts the commands together, and turns every way in which one can end into an exit status."""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

import kmlsh
from kmlsh._cli import describing, indexing, joining, messages, pruning, updating
from kmlsh._cli.flags import Command, with_flag_groups

_COMMANDS: dict[str, Callable[..., None]] = {
    "info": describing.info,
    "join": joining.join,
    "prune": pruning.prune,
    "dedup": joining.dedup,
    "cluster": joining.cluster,
    "outliers": joining.outliers,
    "build": indexing.build,
    "search": indexing.search,
    "add": updating.add,
    "remove": updating.remove,
    "contains": updating.contains,
    "report": describing.report,
    "model": describing.model,
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"kmlsh {kmlsh.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True),
    ] = False,
) -> None:
    """Neighbours, duplicates, clusters and outliers in a file of vectors, at a recall that you
    ask for and see measured.

    Results go to standard output as CSV, or to a file with -o. "kmlsh COMMAND --help" says more.

    \b
    Examples:
      kmlsh info vectors.csv
      kmlsh prune vectors.csv --radius 10 -o clean.csv
      kmlsh join vectors.csv -k 3
      kmlsh build vectors.npy -o index.kmlsh
      kmlsh search index.kmlsh queries.npy -k 10 -o hits.parquet
      kmlsh report vectors.npy -k 10 -o report.html
    """


def _parser(only: str | None) -> Any:
    """All the commands or, which starts sooner, only one."""
    # Plain help pages, since loading Rich would take longer than all the rest of --help.
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    settings = {"help_option_names": ["-h", "--help"], "max_content_width": 100}
    if only is None:
        app.callback(context_settings=settings)(_root)
    for name in [only] if only else _COMMANDS:
        app.command(name, cls=Command, context_settings=settings)(with_flag_groups(_COMMANDS[name]))
    return typer.main.get_command(app)


def run(arguments: Sequence[str]) -> int:
    """Run one command line and give its exit status."""
    first, *rest = arguments or ["--help"]
    if first in _COMMANDS:
        parser, program = _parser(first), f"kmlsh {first}"
    else:
        parser, program, rest = _parser(None), "kmlsh", [first, *rest]
    with warnings.catch_warnings():
        warnings.showwarning = messages.show_warning
        try:
            status = parser.main(rest, program, standalone_mode=False)
        except Exception as error:
            if os.environ.get("KMLSH_TRACEBACK"):
                raise
            return messages.show_error(error)
    return int(status or 0)


def _stop(number: int, _: Any) -> None:
    """Unwind, as Ctrl-C does, so that an unfinished output file is removed."""
    raise SystemExit(128 + number)


def main() -> None:
    for name in ("SIGTERM", "SIGHUP"):
        # One that is ignored, as under nohup, stays so.
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _stop)
    try:
        status = run(sys.argv[1:])
    except KeyboardInterrupt:
        status = 128 + signal.SIGINT
    try:
        sys.stdout.flush()
    except OSError:
        # Or Python would try again as it exits, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)
