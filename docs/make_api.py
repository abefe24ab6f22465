"""Writes docs/api.md from the public signatures and docstrings."""

import dataclasses
import importlib
import inspect
import textwrap
from pathlib import Path

MODULES = ("kmlsh", "kmlsh.selectivity", "kmlsh.estimators", "kmlsh.distributed")
PAGE = Path(__file__).with_name("api.md")


def signature(function):
    """Without annotations or `self`."""
    full = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    return str(full.replace(parameters=kept, return_annotation=full.empty))


def _is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("kmlsh")


def members(cls):
    """(name, the text after the name, docstring) for what a class offers."""
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in (*fields, *getattr(cls, "_fields", ())):
        if not name.startswith("_"):
            yield name, "", None
    own = {name: None for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    for name in own:
        member = None if name.startswith("_") else getattr(cls, name, None)
        if isinstance(member, property):
            yield name, "", inspect.getdoc(member)
        elif inspect.isroutine(member) and _is_ours(member):
            yield name, signature(member), inspect.getdoc(member)


def entries():
    """(dotted name, signature or "", docstring, is a member) for everything public."""
    for module_name in MODULES:
        module = importlib.import_module(module_name)
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module_name}.{name}"
            # Of the classes, callers make only estimators; the rest are results and errors.
            called = not inspect.isclass(thing) or hasattr(thing, "fit")
            yield path, signature(thing) if called else "", inspect.getdoc(thing), False
            for member, rest, doc in members(thing) if inspect.isclass(thing) else ():
                yield f"{path}.{member}", rest, doc, True


def page():
    parts = ["# API reference", "Written by `python docs/make_api.py` from the docstrings."]
    for path, rest, doc, is_member in entries():
        name = ".".join(path.split(".")[-2:]) if is_member else path
        if is_member and not rest and not doc:
            joint = ", " if parts[-1].startswith("Attributes: ") else None
            shown = f"`{name.partition('.')[2]}`"
            parts.append(parts.pop() + joint + shown if joint else f"Attributes: {shown}")
            continue
        call = textwrap.fill(name.rpartition(".")[2] + rest, 100, subsequent_indent="    ")
        text = "\n\n".join(filter(None, [call if rest else "", doc]))
        parts += [f"{'###' if is_member else '##'} {name}", f"```text\n{text}\n```"]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
