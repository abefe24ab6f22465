"""What Typer lacks: groups of flags that commands share, and plain help pages with sections."""

import contextlib
import dataclasses
import functools
import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import typer
from typer.core import TyperArgument, TyperCommand

Group = TypeVar("Group")


class Command(TyperCommand):
    def invoke(self, ctx: Any) -> None:
        # A reader that leaves early, as `head` does, has all that it wanted.
        with contextlib.suppress(BrokenPipeError):
            super().invoke(ctx)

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
