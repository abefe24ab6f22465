"""A pickle names each class by its module, so modules that have moved still answer to old names."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

# Under kmlsh, old and new. Only those whose classes a public object can hold are needed.
_MODULES = {
    "_files.container": "_index.container",
    "_joins.distinct": "_rows.groups",
    "_report": "_model.report",
    "_report.report": "_model.report.report",
    "_report.summary": "_model.report.summary",
}


def keep_old_names() -> None:
    """Nothing is imported until a pickle asks for it."""
    for old, new in _MODULES.items():
        module = sys.modules[f"kmlsh.{old}"] = ModuleType(f"kmlsh.{old}")
        vars(module).update(__path__=[], __getattr__=partial(_moved_class, f"kmlsh.{new}"))


def _moved_class(module: str, name: str) -> object:
    if not name[:1].isupper():  # tools that look through all modules must not set off imports
        raise AttributeError(name)
    return getattr(import_module(module), name)
