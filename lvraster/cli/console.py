"""Results go to standard output; messages and progress to standard error."""

import codecs
import io
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

from lvraster.files.urls import shown

_PLAIN = {"²": "2", "×": "x", "–": "-", "−": "-", "±": "+/-", "µ": "u", "°": " deg"}


def suit_the_console() -> None:
    """A sign or a column's name that the terminal cannot show is no reason to fail."""

    def plain(error: Any) -> tuple[str, int]:
        return "".join(
            _PLAIN.get(sign) or ascii(sign)[1:-1] for sign in error.object[error.start : error.end]
        ), error.end

    codecs.register_error("lvraster", plain)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="lvraster")


def say(message: str) -> None:
    print(shown(message), file=sys.stderr, flush=True)


def show(facts: Mapping[str, Any]) -> None:
    """Aligned names and values, leaving out those that are empty."""
    shown = {name.replace("_", " "): value for name, value in facts.items() if value not in (None, [], [None, None])}
    width = max(map(len, shown))
    for name, value in shown.items():
        print(f"{name:<{width}}  {_text(value)}")


def show_json(document: Any) -> None:
    print(json.dumps(document, indent=2))


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    if value is None:
        return "none"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], Any] | None]:
    """Yield a function that takes the share done. Until it is called, the bar pulses.

    Logs get no bar. A program that draws its own, as the QGIS plugin does, asks for lines with LVRASTER_PROGRESS.
    """
    if os.environ.get("LVRASTER_PROGRESS") == "lines":
        # One write, since threads report at the same time. Each percentage is told once.
        tell = cache(lambda percent: os.write(2, f"progress: {percent} %\n".encode()))
        yield lambda share: tell(int(100 * share))
        return
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda share: bar.update(task, completed=share, total=1)
