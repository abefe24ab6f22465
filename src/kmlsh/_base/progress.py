"""A progress bar on standard error, which appears only once work has lasted a while."""

import sys
import time
from typing import Any

_PATIENCE_SECONDS = 1.0


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class ProgressBar:
    """`wanted`: True shows it at once, False never, None on long work in a terminal or notebook."""

    def __init__(self, wanted: bool | None) -> None:
        if wanted is not None and not isinstance(wanted, bool):
            raise TypeError(f"progress must be True, False or None; got {wanted!r}")
        self._wanted = wanted
        self._started = time.monotonic()
        self._bar: Any = None

    def update(self, stage: str, done: int, total: int) -> None:
        if self._bar is None:
            if not self._due():
                return
            self._open()
        self._bar.update(self._task, description=stage, completed=done, total=total)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _due(self) -> bool:
        if self._wanted is not None:
            return self._wanted
        return time.monotonic() - self._started > _PATIENCE_SECONDS and _someone_is_watching()

    def _open(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

        # A notebook without widgets still redraws a line that is written as to a terminal.
        console = Console(
            stderr=True, force_jupyter=False, force_terminal="ipykernel" in sys.modules or None
        )
        self._bar = Progress(
            "{task.description}",
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=console,
            transient=self._wanted is None,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._bar.add_task("")
        self._bar.start()
