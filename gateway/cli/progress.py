"""One line on a terminal that says how far a long job has got."""

import shutil
import sys
import time

import click

from gateway.problems import printable

_PATIENCE = 0.5  # a job that is done by then shows nothing
_REFRESH = 0.2


class ProgressLine:
    """On standard error, and only if that is a terminal."""

    def __init__(self, quiet: bool = False) -> None:
        watched = sys.stderr is not None and sys.stderr.isatty()
        self._due = time.monotonic() + _PATIENCE if watched and not quiet else None
        self._shown = False

    @property
    def is_due(self) -> bool:
        return self._due is not None and time.monotonic() >= self._due

    def show(self, text: str) -> None:
        # A line that wraps cannot be taken back.
        self._write(printable(text)[: shutil.get_terminal_size().columns - 1])
        self._due, self._shown = time.monotonic() + _REFRESH, True

    def clear(self) -> None:
        if self._shown:
            self._write("")
            self._shown = False

    def _write(self, text: str) -> None:
        click.echo(f"\r{text}\x1b[K", nl=False, err=True, color=True)
