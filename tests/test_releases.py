"""What each release made public is still there. test_manual.py runs their examples."""

import inspect
import json
import re
from operator import attrgetter

import pytest

import lvraster
import lvraster.plots
from tests.builders import ROOT


def promised(kind):
    for path in sorted((ROOT / "tests" / "fixtures").glob("release_*/interface.json")):
        for name, parts in json.loads(path.read_text())[kind].items():
            yield pytest.param(name, parts, id=f"{path.parent.name}-{name}")


@pytest.mark.parametrize(("command", "flags"), list(promised("flags")))
def test_flags(run, command, flags):
    assert set(flags.split()) <= set(
        re.findall(r"-[-\w]+", run(command, "--help-all" if command == "fit" else "--help").out)
    )


@pytest.mark.parametrize(("name", "arguments"), list(promised("calls")))
def test_arguments_by_place_and_by_name(name, arguments):
    by_place, by_name = (names.split() for names in arguments)
    signature = inspect.signature(attrgetter(name)(lvraster))
    assert list(signature.parameters)[: len(by_place)] == by_place
    signature.bind(*by_place, **dict.fromkeys(by_name))


@pytest.mark.parametrize(("name", "attributes"), list(promised("attributes")))
def test_attributes(name, attributes):
    kind = getattr(lvraster, name)
    assert set(attributes.split()) <= {*dir(kind), *kind.__annotations__}
