"""Writing a model, and the report and tables that go with it."""

from collections.abc import Mapping
from pathlib import Path

from lvraster.cli.console import say
from lvraster.evaluation.inspection import band_coefficients, held_out_rows
from lvraster.evaluation.trial import Trial
from lvraster.files.publishing import together, write_bytes
from lvraster.writers.table import write_frame

COMPANIONS = ("report", "residuals", "coefficients")


def save_models(outputs: Mapping[Path, tuple[Trial, Mapping[str, Path | None]]]) -> None:
    """Write each model with its companions, all or none. The caller has checked that they may be written."""
    with together():
        for path, (trial, companions) in outputs.items():
            write_report(trial, companions.get("report"))
            for name, table_of in (("residuals", held_out_rows), ("coefficients", band_coefficients)):
                if file := companions.get(name):
                    write_frame(table_of(trial.model), file)
            trial.model.save(path, overwrite=True)
    for path in outputs:
        say(f"Wrote {path}")


def write_report(trial: Trial, path: Path | None) -> None:
    if path:
        from lvraster.report.page import render_report

        write_bytes(path, render_report(trial).encode())
