"""The manual's examples, run word for word."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.builders import ROOT


def programs_in(page):
    """Blocks of Python that follow each other are one session."""
    programs = []
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.DOTALL):
        goes_on = programs and language == programs[-1][0] == "python"
        programs.append((language, programs.pop()[1] + code if goes_on else code))
    return programs


@pytest.mark.parametrize(
    ("page", "outputs"),
    [
        ("README.md", ["lma.tif", "lma_quicklook.png", "lma.nc"]),
        ("docs/tutorial.md", ["demo/tutorial/fields.csv", "demo/tutorial/maps/aviris_simulated_rfl_lma.tif"]),
        ("docs/interface.md", ["fit.png", "map.png"]),
        ("docs/recipes.md", ["predictions.csv", "seasons.nc", "tuned.tif", "reopened.tif"]),
        ("tests/fixtures/release_0_1/programs.md", ["lma.nc", "demo/tutorial/lma_aviris.lvm", "map.png"]),
        ("tests/fixtures/release_0_2/programs.md", ["lma.nc", "demo/tutorial/fields.csv", "map.png"]),
    ],
)
def test_examples_run(page, outputs, tmp_path):
    (tmp_path / "sample_scenes").symlink_to(ROOT / "sample_scenes")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in programs_in(ROOT / page):
        if not code.startswith("make"):
            command = ["sh", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
            done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
    assert [name for name in outputs if not (tmp_path / name).exists()] == []


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
