"""Writing a model, and the report and tables that go with it."""

from collections.abc import Mapping
from pathlib import Path

from lvraster.atomic import write_bytes
from lvraster.cli.console import say
from lvraster.evaluation.inspection import band_coefficients, held_out_rows
from lvraster.evaluation.trial import Trial
from lvraster.writers.table import write_frame

COMPANIONS = ("report", "residuals", "coefficients")


def save_model(trial: Trial, path: Path, companions: Mapping[str, Path | None]) -> None:
    """The caller has checked that all of these files may be written."""
    trial.model.save(path, overwrite=True)
    say(f"Wrote {path}")
    write_report(trial, companions.get("report"))
    for name, table_of in (("residuals", held_out_rows), ("coefficients", band_coefficients)):
        if file := companions.get(name):
            write_frame(table_of(trial.model), file)


def write_report(trial: Trial, path: Path | None) -> None:
    if path:
        from lvraster.report.page import render_report

        write_bytes(path, render_report(trial).encode())
