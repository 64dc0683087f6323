"""The commands that take a model elsewhere: `calibrate`, `adapt` and `import`."""

from argparse import Namespace

from lvraster.cli.console import say, show
from lvraster.cli.field_data import model_and_rows, require_model_name, scaling
from lvraster.cli.model_output import model_facts, save_models, show_before_and_after, show_fit
from lvraster.errors import warn, warnings_to
from lvraster.evaluation.trial import Trial
from lvraster.files.publishing import check_outputs
from lvraster.published.importing import import_model


def calibrate(arguments: Namespace) -> None:
    model, rows = model_and_rows(arguments)
    model = model.recalibrated(rows, **scaling(arguments))
    trial = Trial.on_calibration_rows(model)
    save_models({arguments.output: (trial, {})})
    show_fit(trial)
    if (
        abs((result := Trial(model, model.calibration.evidence.rows, rows_are_new=True).evaluation()).bias)
        > result.rmse / 2
    ):
        warn(f"The model is off by {result.bias:.3g} here, which this leaves in place. `lvraster adapt` removes it.")


def adapt(arguments: Namespace) -> None:
    model, rows = model_and_rows(arguments)
    after = Trial.on_calibration_rows(model.adapted(rows, **scaling(arguments)))
    # Any warning about these rows has just been given.
    with warnings_to(lambda message: None):
        before = Trial.on_new_rows(model, rows, **scaling(arguments))
    save_models({arguments.output: (after, {"report": arguments.report})})
    show(model_facts(after.model) | {"promise": after.model.promise})
    show_before_and_after(before.evaluation(), after.evaluation())
    say("For a guarantee, run `lvraster calibrate` on the new model with 19 or more further plots.")


def import_(arguments: Namespace) -> None:
    require_model_name(arguments.output)
    check_outputs([arguments.output], overwrite=arguments.overwrite, inputs=[arguments.file])
    keywords = {
        name: getattr(arguments, name)
        for name in ("target", "unit", "target_transform", "preprocessing", "reflectance")
    }
    model = import_model(arguments.file, **keywords)
    model.save(arguments.output, overwrite=True)
    show(model_facts(model) | {"promise": model.promise})
    say(f"Wrote {arguments.output}")
