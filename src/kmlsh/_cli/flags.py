"""The flags that several commands share, so that each means one thing everywhere."""

import contextlib
import dataclasses
import functools
import inspect
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, TypeVar

import typer
from typer import Argument, Option
from typer.core import TyperArgument, TyperCommand

from kmlsh import Recall
from kmlsh._base.checks import check_integer, check_radius, check_recall
from kmlsh._base.limits import MAX_TABLES, MAX_THREADS
from kmlsh._cli.messages import Misuse, in_flags, say
from kmlsh._rows.metric import Metric, check_metric

Group = TypeVar("Group")
READING = "Reading files (worked out from the file unless given)"
_SHAPE = "A fixed shape, in place of --recall"
_RUNNING = "Running"


class Command(TyperCommand):
    def invoke(self, ctx: Any) -> None:
        # A reader that leaves early, as `head` does, has all that it wanted.
        with contextlib.suppress(BrokenPipeError):
            super().invoke(ctx)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """The last of a repeated flag wins, but of files and columns all would be meant."""
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for option in given:
            is_lost = option.metavar in ("FILE", "COLUMN", "LIST", "RULE") and not option.multiple
            if is_lost and given.count(option) > 1 and "-o" not in option.opts:
                raise Misuse(f"{option.opts[-1]} can be given only once")
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*(str(argument.metavar) for argument in self._arguments()), "[OPTIONS]"]

    def _arguments(self) -> list[TyperArgument]:
        return [parameter for parameter in self.params if isinstance(parameter, TyperArgument)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for argument in self._arguments():
            sections["Arguments"].append((str(argument.metavar).strip("[]."), str(argument.help)))
        for option in self.get_params(ctx):
            if not isinstance(option, TyperArgument) and (record := option.get_help_record(ctx)):
                sections[getattr(option, "rich_help_panel", None) or "Options"].append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def with_flag_groups(function: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each parameter whose type is a dataclass as that dataclass's fields."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(function).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat.extend(inspect.signature(groups[name]).parameters.values())
        else:
            flat.append(parameter)

    @functools.wraps(function)
    def gathered(**values: Any) -> None:
        for name, group in groups.items():
            fields = [field.name for field in dataclasses.fields(group) if field.init]
            values[name] = group(**{field: values.pop(field) for field in fields})
        function(**values)

    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    gathered.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathered


def parse_group(group: type[Group], arguments: Sequence[str]) -> Group:
    """One group, from a command line that holds only its flags."""
    parsed: list[Group] = []

    def keep(flags: Group) -> None:
        parsed.append(flags)

    keep.__annotations__["flags"] = group
    app = typer.Typer(add_completion=False)
    app.command(add_help_option=False)(with_flag_groups(keep))
    typer.main.get_command(app).main(list(arguments), "kmlsh", standalone_mode=False)
    return parsed[0]


def flag(
    *names: str,
    value: str | None = None,
    help: str,
    section: str | None = None,
    min: int | None = None,
    max: int | None = None,
    **more: Any,
) -> Any:
    """An option. `min` and `max` are checked here, since Typer may not name the offending value."""
    if min is not None:
        more["callback"] = _checked_by(partial(check_integer, names[-1], low=min, high=max))
    return Option(*names, metavar=value, help=help, rich_help_panel=section, **more)


def _checked_by(check: Callable[[Any], float]) -> Callable[[Any], float | None]:
    def callback(value: Any) -> float | None:
        try:
            return None if value is None else check(value)
        except ValueError as error:
            raise Misuse(in_flags(str(error))) from None

    return callback


def radius_flag(help: str, *aliases: str) -> Any:
    return flag(
        "-r", "--radius", *aliases, value="R", help=help, callback=_checked_by(check_radius)
    )


def k_flag(help: str) -> Any:
    return flag("-k", value="K", min=1, help=help)


def recall_flag(help: str = "The share of true neighbours to find; 1 is exact.") -> Any:
    return flag("--recall", value="SHARE", help=help, callback=_checked_by(check_recall))


def metric_flag(note: str = "") -> Any:
    return flag("--metric", value="NAME", help=f"{Metric.listed(for_help=True)}.{note}")


def threshold(
    radius: float | None, similarity: float | None, metric: Metric | None, k: int | None = None
) -> tuple[float | None, Metric]:
    """The radius that the flags mean, if any, and the metric. `metric` may be an index's."""
    given = [
        name
        for name, v in {"--radius": radius, "--similarity": similarity, "-k": k}.items()
        if v is not None
    ]
    if len(given) > 1:
        raise Misuse(f"give {given[0]} or {given[1]}, not both")
    if radius is not None and metric is not None:
        refuse_products(metric)
    if similarity is None:
        return radius, metric or Metric.euclidean
    metric = metric or Metric.cosine
    if (least := metric.meaning.least_similarity) is None:
        raise Misuse(f"--similarity is for cosine and jaccard, but the metric is {metric}")
    if not least <= similarity <= 1:
        raise Misuse(f"--similarity must be from {least} to 1; got {similarity:g}")
    return round(1 - similarity, 15), metric


def refuse_products(metric: Metric) -> None:
    try:
        check_metric(metric)
    except ValueError as error:
        raise Misuse(str(error)) from None


def as_flag(radius: float | None, k: int | None) -> str:
    return f"-k {k}" if radius is None else f"--radius {radius!r}".removesuffix(".0")


def vectors_argument(help: str) -> Any:
    return Argument(metavar="FILE", help=help)


VectorsPath = Annotated[
    str,
    vectors_argument("A file of vectors, or a folder or pattern of parts; - is standard input."),
]
IndexPath = Annotated[str, Argument(metavar="INDEX", help="A file made by kmlsh build.")]
EitherPath = Annotated[str, Argument(metavar="FILE", help="A file of vectors, or an index.")]
MetricFlag = Annotated[Metric | None, metric_flag("  [default: euclidean]")]
Similarity = Annotated[
    float | None,
    flag(
        "--similarity",
        value="S",
        help="The same as --radius 1-S, by cosine unless the metric is jaccard.",
    ),
]
MetricUnlessIndex = Annotated[
    Metric | None, metric_flag(" An index has its own.  [default: euclidean]")
]
Seed = Annotated[int, flag("--seed", value="N", min=0, help="Seeds every random choice.")]
SampleQueries = Annotated[
    str | None,
    flag("--queries", value="FILE", help="Real queries, if they differ from the stored rows."),
]
ReadSecond = Annotated[
    str | None,
    flag(
        "--read-second",
        value="FLAGS",
        help="The flags above hold for both files, unless this gives the second its own, "
        "as in '--key test', or '' for none.",
        section=READING,
    ),
]


@dataclass(frozen=True)
class ShapeFlags:
    tables: Annotated[
        int | None,
        flag("--tables", value="N", min=1, max=MAX_TABLES, help="Clusterings.", section=_SHAPE),
    ] = None
    cells: Annotated[
        int | None, flag("--cells", value="N", min=1, help="Cells in each table.", section=_SHAPE)
    ] = None
    probes: Annotated[
        int | None,
        flag("--probes", value="N", min=1, help="Cells a query visits a table.", section=_SHAPE),
    ] = None
    depth: Annotated[
        int | None,
        flag("--depth", value="N", min=1, help="Levels of centroids; 1 is flat.", section=_SHAPE),
    ] = None

    def options(self) -> dict[str, Any]:
        return {
            "n_tables": self.tables,
            "n_cells": self.cells,
            "n_probes": self.probes,
            "depth": self.depth,
        }

    def refuse_with(self, others: dict[str, object]) -> None:
        """`others` maps the flags that ask for a planned index to their values."""
        fixed = [f"--{name}" for name, value in vars(self).items() if value is not None]
        planned = [name for name, value in others.items() if value is not None]
        if fixed and planned:
            raise Misuse(
                f"{fixed[0]} fixes the index's shape and {planned[0]} asks for it to be planned; "
                "give one or the other"
            )


@dataclass
class Run:
    """How a command runs, and its account of itself on standard error."""

    threads: Annotated[
        int | None,
        flag(
            "--threads",
            value="N",
            min=1,
            max=MAX_THREADS,
            help="By default all cores.",
            section=_RUNNING,
        ),
    ] = None
    progress: Annotated[
        bool | None,
        flag(
            "--progress/--no-progress",
            help="Show a bar; by default on long work in a terminal.",
            section=_RUNNING,
            show_default=False,
        ),
    ] = None
    quiet: Annotated[
        bool, flag("-q", "--quiet", help="Say nothing but warnings and errors.", section=_RUNNING)
    ] = False
    _started: float = field(default_factory=time.monotonic, init=False)
    _held: list[str] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        if self.quiet and self.progress is None:
            self.progress = False

    def options(self) -> dict[str, Any]:
        return {"threads": self.threads, "progress": self.progress}

    def note(self, line: str) -> None:
        """Shown at once to a person. A log gets it on success, so that a failure is one line."""
        self._held.append(line)
        if self.progress or sys.stderr.isatty():
            self.release_notes()

    def release_notes(self) -> None:
        for line in () if self.quiet else self._held:
            say(line)
        self._held.clear()

    def finish(self, outcome: str, recall: Recall | str | None = None, search: str = "") -> None:
        measured = "" if recall is None else f"; recall {search and f'at {search}: '}{recall}"
        self.note(f"{outcome}; {time.monotonic() - self._started:.1f} s{measured}")
        self.release_notes()
