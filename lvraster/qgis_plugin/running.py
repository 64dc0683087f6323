"""Running the lvraster executable for an algorithm: its messages, its progress, and Cancel."""

from __future__ import annotations

import json
import os
import subprocess
import threading
from pathlib import Path
from typing import IO, Any

from qgis.core import QgsApplication, QgsProcessingException

# With QGIS's values for these, lvraster would load QGIS's Python, GDAL or PROJ in place of its own.
_OF_QGIS = ("PYTHONHOME", "PYTHONPATH", "PYTHONEXECUTABLE", "PROJ_LIB", "PROJ_DATA", "GDAL_DATA", "GDAL_DRIVER_PATH")
_LOOK_SECONDS = 0.1


def run(arguments: list[str], feedback: Any) -> None:
    command = json.loads(Path(__file__).with_name("command.json").read_text("utf-8"))
    feedback.pushCommandInfo(subprocess.list2cmdline(["lvraster", *(part.partition("?")[0] for part in arguments)]))
    try:
        process = subprocess.Popen(
            [*command, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            env=_environment(),
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise QgsProcessingException(
            f"Cannot start {command[0]}: {error.strerror}. Run `lvraster qgis` again where lvraster is installed."
        ) from None
    with process:
        threading.Thread(target=_stop_on_cancel, args=(process, feedback), daemon=True).start()
        last_words = _relay(process.stdout, feedback)  # type: ignore[arg-type]
    if process.returncode:
        stopped = f"lvraster stopped with status {process.returncode}."
        raise QgsProcessingException("Cancelled." if feedback.isCanceled() else last_words or stopped)


def _relay(lines: IO[str], feedback: Any) -> str:
    """Pass on each line as what it is, but return an error."""
    error = ""
    for line in map(str.rstrip, lines):
        kind, _, text = line.partition(": ")
        if kind == "progress":
            feedback.setProgress(float(text.rstrip(" %")))
        elif kind == "warning":
            feedback.pushWarning(text)
        elif kind == "error" or text.startswith("error: "):
            error = text.removeprefix("error: ")
        else:
            feedback.pushConsoleInfo(line)
    return error


def _stop_on_cancel(process: subprocess.Popen, feedback: Any) -> None:
    while process.poll() is None:
        if feedback.isCanceled():
            process.terminate()
            return
        threading.Event().wait(_LOOK_SECONDS)


def _environment() -> dict[str, str]:
    variables = {name: value for name, value in os.environ.items() if name not in _OF_QGIS}
    if os.name == "nt":
        # Windows finds libraries along the path.
        own = Path(os.environ.get("OSGEO4W_ROOT") or QgsApplication.prefixPath()).resolve()
        folders = variables.get("PATH", "").split(os.pathsep)
        variables["PATH"] = os.pathsep.join(f for f in folders if not Path(f).resolve().is_relative_to(own))
    return variables | {"LVRASTER_PROGRESS": "lines", "PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1"}
