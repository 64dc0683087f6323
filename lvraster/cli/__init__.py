"""The command line: options, progress and messages. Heavy libraries load only inside a command."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from lvraster.cli.console import progress_bar, say, suit_the_console
from lvraster.cli.parser import build_parser, expand_names, warn_of_repeats
from lvraster.errors import LVRasterError, warnings_to
from lvraster.files.urls import download_bar, shown


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 when done, 1 for bad input or a failure, and 2 for wrong usage."""
    if argv is None:
        suit_the_console()
        download_bar.set(progress_bar)
    arguments, unknown = build_parser().parse_known_args(argv)
    if unknown:
        # Left to argparse, this would show the usage of lvraster and not of the command.
        arguments.usage_error(f"unrecognized arguments: {' '.join(map(shown, unknown))}")
    said: set[str] = set()

    def warn_once(message: str) -> None:
        if message not in said:
            said.add(message)
            say(f"warning: {message}")

    try:
        command = import_module(f"lvraster.cli.{arguments.module}") if argv else _start(arguments.module)
        with warnings_to(warn_once):
            warn_of_repeats(arguments)
            expand_names(arguments)
            return int(getattr(command, arguments.function)(arguments) or 0)
    except LVRasterError as error:
        say(f"error: {error}")
    except BrokenPipeError:
        # The reader of the output has left, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        say(
            f"error: {error.strerror or error}: {error.filename}. Check the path, its permissions and the disk's space."
        )
    except MemoryError:
        say("error: Out of memory. Use fewer rows, bands or workers.")
    except KeyboardInterrupt:
        say("Interrupted. No partial output was left.")
        return 130
    return 1


def _start(module: str) -> object:
    """Import a command in a process of our own, whose global state is ours to set."""
    # A scheduler's SIGTERM should clean up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Collecting among the libraries' long-lived objects would add a third to the start-up.
    gc.disable()
    if module == "predict_command":
        # dask runs a task on each core, so BLAS need not start threads of its own.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        _import_dask_lightly()
    command = import_module(f"lvraster.cli.{module}")
    gc.freeze()
    gc.enable()
    return command


def _import_dask_lightly() -> None:
    """dask.array spends half a second on what no map uses: SciPy's FFTs, notebook templates and NumPy's docstrings."""
    hidden = [name for name in ("scipy", "jinja2") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        utilities: Any = import_module("dask.utils")
        copy_docstring, utilities.derived_from = utilities.derived_from, lambda *_, **__: lambda function: function
        import_module("dask.array")
        utilities.derived_from = copy_docstring
    finally:
        for name in hidden:
            del sys.modules[name]
