"""The plugin in real QGIS, against the command line."""

import json
import sys

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

from lvraster import load_model, open_scene
from tests.builders import ROOT, read_map

SAMPLE = ROOT / "sample_scenes" / "prisma_simulated"
START = """
import json, sys
import qgis.utils
from qgis.core import *
application = QgsApplication([], False)
application.initQgis()
sys.path[:0] = ["plugins", "/usr/share/qgis/python/plugins"]
qgis.utils.plugin_paths = ["plugins"]
qgis.utils.updateAvailablePlugins()
assert qgis.utils.loadPlugin("lvraster") and qgis.utils.startProcessingPlugin("lvraster")
import processing

class Heard(QgsProcessingFeedback):
    warnings = []
    def pushWarning(self, text):
        self.warnings.append(text)

def attempt(name, feedback=None, **parameters):
    try:
        processing.run(f"lvraster:{name}", parameters, feedback=feedback)
    except QgsProcessingException as error:
        return str(error)
"""
ALL_FOUR = """
scene, plots, target, zones, limit = sys.argv[1:]
project, heard, steps = QgsProject.instance(), Heard(), []
heard.progressChanged.connect(steps.append)
measured = {"SCENE": scene, "REFERENCE": plots, "TARGET": target}
processing.run("lvraster:fit", measured | {"OUTPUT": "q é.lvm", "REPORT": "q.html", "EXTRA": "--method pls"})
mapping = {"SCENE": scene, "MODEL": "q é.lvm", "ABOVE": f"{limit} -5", "OUTPUT": "q.tif"}
processing.runAndLoadResults("lvraster:predict", mapping, feedback=heard)
layer = project.mapLayersByName("q")[0]
summary = {"MAP": layer, "ZONES": zones, "MODEL": "q é.lvm", "ABOVE": limit, "OUTPUT": "z.gpkg"}
processing.runAndLoadResults("lvraster:zonal", summary)
few = project.addMapLayer(QgsVectorLayer(plots), False)
few.selectByIds(list(range(1, 9)))
selection = QgsProcessingFeatureSourceDefinition(few.id(), True)
processing.run("lvraster:adapt", {"SCENE": scene, "REFERENCE": selection, "MODEL": "q é.lvm", "OUTPUT": "new.lvm"})
styles = [node.layer().renderer().type() for node in project.layerTreeRoot().findLayers()]
print(json.dumps([styles, heard.warnings, max(steps)]))
"""


@pytest.fixture(params=["sample", "Potsdam"])
def case(request, tmp_path):
    """A scene, its plots, their target, zones, and a limit."""
    if request.param == "sample":
        return f"{SAMPLE}.he5", f"{SAMPLE}_plots.geojson", "lma", f"{SAMPLE}_fields.geojson", "100"
    folder = request.getfixturevalue("reference_data") / "enmap_potsdam"
    cube = open_scene(folder / "potsdam.tif")
    west, south, east, north = cube.rio.bounds()
    halves = shapely.to_wkb(shapely.box([west, (west + east) / 2], south, [(west + east) / 2, east], north))
    pyogrio.raw.write(tmp_path / "halves.gpkg", halves, [], [], geometry_type="Polygon", crs=cube.rio.crs.to_wkt())
    return folder / "potsdam.tif", folder / "plots.gpkg", "vegetation_fraction", tmp_path / "halves.gpkg", "0.5"


def test_qgis_fits_maps_summarises_and_adapts_with_the_command_lines_numbers(run, in_qgis, case, tmp_path):
    scene, plots, target, zones, limit = case
    run("qgis", "--plugins", "plugins")
    # As QGIS's own launchers set them. Each would break lvraster.
    of_qgis = {"PYTHONHOME": "/usr", "PYTHONPATH": "/usr/lib/python3/dist-packages", "PROJ_LIB": "/usr/share/proj"}
    styles, warnings, progress = json.loads(in_qgis(START + ALL_FOUR, *case, **of_qgis))
    assert (styles, progress) == (["graduatedSymbol", "paletted", *["singlebandpseudocolor"] * 3], 100)
    run("fit", scene, "--reference", plots, "--target", target, "--method", "pls", "-o", "c.lvm")
    said = run("predict", scene, "-m", "c.lvm", "-o", "c.tif", "--above", limit, "--above", -5).err
    assert [f"warning: {text}".replace("q.tif", "c.tif") for text in warnings] == said.splitlines()
    np.testing.assert_allclose(*(read_map(tmp_path / name)[0] for name in ("q.tif", "c.tif")), rtol=1e-5, atol=1e-6)
    run("zonal", "c.tif", "--zones", zones, "-m", "c.lvm", "-o", "c.csv", "--above", limit)
    names = ["mean", "lower", "upper", f"above_{limit}"]
    found = pyogrio.raw.read("z.gpkg", columns=names)[3]
    np.testing.assert_allclose(np.transpose(found), pd.read_csv("c.csv")[names], rtol=1e-4, atol=1e-6)
    assert "8 local plots" in load_model("new.lvm").describe()["regression"]
    assert "How reliable the chances are" in (tmp_path / "q.html").read_text()


def test_errors_come_in_lvrasters_words_and_cancel_leaves_nothing(run, in_qgis, model_file, scene, tmp_path):
    run("qgis", "--plugins", "plugins")
    program = """
mapping = {"SCENE": "scene.tif", "MODEL": "lma.lvm", "OUTPUT": "m.tif"}
cancelled = Heard()
cancelled.pushCommandInfo = lambda text: cancelled.cancel()
said = [attempt("predict", **mapping, EXTRA="--input-scale 1e4"), attempt("predict", **mapping, ABOVE="0,5")]
said.append(attempt("predict", cancelled, **mapping))
open("plugins/lvraster/command.json", "w").write('["gone/lvraster"]')
print(json.dumps([*said, attempt("predict", **mapping)]))
"""
    scale, comma, cancelled, gone = json.loads(in_qgis(START + program))
    own = run("predict", scene, "-m", model_file, "-o", "m.tif", "--input-scale", 1e4, status=1).err
    assert own.removeprefix("error: ").strip() in scale
    assert "invalid float value: '0,5'" in comma
    assert "Cancelled" in cancelled
    assert "Run `lvraster qgis` again" in gone
    assert not list(tmp_path.glob("*m.tif*"))


@pytest.mark.skipif(sys.platform != "linux", reason="the profile lies elsewhere")
def test_the_plugin_goes_to_each_profile_and_replaces_only_itself(run, monkeypatch, tmp_path):
    monkeypatch.delenv("QGIS_CUSTOM_CONFIG_PATH", raising=False)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    for version in "34":
        (tmp_path / "QGIS" / f"QGIS{version}").mkdir(parents=True)
    run("qgis")
    run("qgis")
    assert len(list(tmp_path.glob("QGIS/*/profiles/default/python/plugins/lvraster/metadata.txt"))) == 2
    (tmp_path / "lvraster").mkdir()
    (tmp_path / "lvraster" / "__init__.py").write_text("mine")
    assert "something other than this plugin" in run("qgis", "--plugins", ".", status=1).err
    assert (tmp_path / "lvraster" / "__init__.py").read_text() == "mine"
