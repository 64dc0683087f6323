"""What release 0.1 made public is still there. test_manual.py runs its examples."""

import inspect
import json
import re
from operator import attrgetter

import pytest

import lvraster
import lvraster.plots
from tests.builders import ROOT

PROMISED = json.loads((ROOT / "tests" / "fixtures" / "release_0_1" / "interface.json").read_text())


@pytest.mark.parametrize(("command", "flags"), PROMISED["flags"].items(), ids=PROMISED["flags"])
def test_flags(run, command, flags):
    assert set(flags.split()) <= set(re.findall(r"-[-\w]+", run(command, "--help").out))


@pytest.mark.parametrize("name", PROMISED["calls"])
def test_arguments_by_place_and_by_name(name):
    by_place, by_name = (names.split() for names in PROMISED["calls"][name])
    signature = inspect.signature(attrgetter(name)(lvraster))
    assert list(signature.parameters)[: len(by_place)] == by_place
    signature.bind(*by_place, **dict.fromkeys(by_name))


@pytest.mark.parametrize(("name", "attributes"), PROMISED["attributes"].items(), ids=PROMISED["attributes"])
def test_attributes(name, attributes):
    kind = getattr(lvraster, name)
    assert set(attributes.split()) <= {*dir(kind), *kind.__annotations__}
