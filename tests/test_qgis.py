"""The plugin in real QGIS, against the command line."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

from lvraster import load_model, open_scene
from lvraster.references.field_plots import read_plots
from lvraster.scenes.grid import parse_crs
from lvraster.tables.reading import TableOptions
from tests.builders import ROOT, read_map

SAMPLE = ROOT / "sample_scenes" / "prisma_simulated"
START = """
import json, os, sys
import qgis.utils
from qgis.core import *
from qgis.PyQt.QtCore import QVariant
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
# Each layer is given to a command that only keeps what it receives.
LAYERS = """
import lvraster.algorithms
project, given = QgsProject.instance(), {}

def give(name, layer):
    lvraster.algorithms.run = lambda arguments, feedback: given.update({name: arguments[2:]})
    given[name] = attempt("fit", SCENE="scene.tif", REFERENCE=layer, TARGET="lma", OUTPUT="m.lvm") or given[name]

def opened(source="two.gpkg|layername=first", provider="ogr"):
    return project.addMapLayer(QgsVectorLayer(source, "layer", provider))

give("named", "two.gpkg|layername=second")
give("numbered", "two.gpkg|layerid=1")
give("bare", "two.gpkg")
give("filtered", "two.gpkg|layername=first|subset=lma > 1")
give("selected", QgsProcessingFeatureSourceDefinition((layer := opened()).selectByIds([3]) or layer.id(), True))
layer.setCrs(QgsCoordinateReferenceSystem("EPSG:4258"))
give("other CRS", layer)
(layer := opened()).addExpressionField("lma * 2", QgsField("extra", QVariant.Double))
give("virtual", layer)
join = QgsVectorLayerJoinInfo()
join.setJoinLayer(opened("two.gpkg|layername=second"))
join.setJoinFieldName("fid"), join.setTargetFieldName("fid"), join.setPrefix("extra_")
(layer := opened()).addJoin(join)
give("joined", layer)
(layer := opened()).startEditing()
layer.changeAttributeValue(1, 1, 7.0), layer.deleteFeature(2)
layer.addFeature(QgsVectorLayerUtils.createFeature(layer, QgsGeometry.fromWkt("Point (12 45)"), {1: 8.0}))
give("edited", layer)
give("table", "table.csv")
give("imported table", opened(f"file://{os.getcwd()}/table.csv?geomType=none&crs=EPSG:3857", "delimitedtext"))
(layer := opened("table.csv")).setSubsetString("lma <> '1'")
give("filtered table", layer)
print(json.dumps(given))
"""
AGAIN = """
project = QgsProject.instance()
mapping = {"SCENE": "scene.tif", "MODEL": "lma.lvm"}
processing.runAndLoadResults("lvraster:predict", mapping | {"OUTPUT": "other.tif"})
processing.runAndLoadResults("lvraster:predict", mapping | {"OUTPUT": "m.tif", "ABOVE": "50;60", "EXTRA": "--separate"})
processing.runAndLoadResults("lvraster:predict", mapping | {"OUTPUT": "m.tif", "ABOVE": "70 80"})
processing.runAndLoadResults("lvraster:predict", mapping | {"OUTPUT": os.path.abspath("m.tif"), "ABOVE": "100, 150"})
summary = {"MAP": QgsRasterLayer('NETCDF:"m.nc":lower'), "ZONES": "zones.gpkg", "MODEL": "lma.lvm", "OUTPUT": "z.gpkg"}
processing.runAndLoadResults("lvraster:zonal", dict(summary))
zones = project.addMapLayer(QgsVectorLayer("zones.gpkg"), False)
zones.addExpressionField("'north'", QgsField("side", QVariant.String))
processing.runAndLoadResults("lvraster:zonal", summary | {"ZONES": zones})
tree = [[node.name(), *(child.name() for child in node.children())] for node in project.layerTreeRoot().children()]
print(json.dumps([tree, project.count()]))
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


def test_plots_reach_the_command_as_qgis_shows_them(run, in_qgis, scene, tmp_path):
    run("qgis", "--plugins", "plugins")
    points = shapely.to_wkb(shapely.points([9, 10, 11], 45))
    for layer, lma in {"first": [1.0, 2, 3], "second": [4.0, 5, 6]}.items():
        options = {"layer": layer, "geometry_type": "Point", "crs": "EPSG:4326"}
        pyogrio.raw.write("two.gpkg", points, [np.array(lma)], ["lma"], **options)
    (tmp_path / "table.csv").write_text("lon,lat,lma\n9,45,1\n10.123456789,45,2\n11,45,3\n")
    found = {}
    for name, arguments in json.loads(in_qgis(START + LAYERS)).items():
        assert isinstance(arguments, list), f"{name}: {arguments}"
        given = dict(argument.split("=", 1) for argument in arguments[1:])
        path, crs = Path(given["--reference"]), given.get("--reference-crs")
        plots = read_plots(path, given.get("--layer"), None, crs and parse_crs(crs), TableOptions())
        column = next((name for name in plots.attributes if name.startswith("extra")), "lma")
        found[name] = dict(zip(shapely.get_x(plots.shapes), map(float, plots.attributes[column]), strict=True))
        assert plots.crs == parse_crs(4258 if name == "other CRS" else 4326), name
        # lvraster checks a file for damage, and records its name.
        assert (path.stem in ("two", "table")) == (name in ("named", "other CRS", "table")), name
    first, second, table = {9: 1, 10: 2, 11: 3}, {9: 4, 10: 5, 11: 6}, {10.123456789: 2, 11: 3}
    assert found == {
        **dict.fromkeys(["bare", "other CRS"], first),
        **dict.fromkeys(["named", "numbered", "joined"], second),
        **dict.fromkeys(["table", "imported table"], {9: 1} | table),
        "filtered table": table,
        "filtered": {10: 2, 11: 3},
        "selected": {11: 3},
        "virtual": {9: 2, 10: 4, 11: 6},
        "edited": {9: 7, 11: 3, 12: 8},
    }


def test_a_rerun_replaces_its_layers_and_a_netcdf_layer_is_summarised(run, in_qgis, model_file, scene):
    run("qgis", "--plugins", "plugins")
    run("predict", scene, "-m", model_file, "-o", "m.nc")
    cube = open_scene(scene)
    west, south, east, north = cube.rio.bounds()
    # lvraster mends a ring that crosses itself, at which QGIS would stop.
    crossed = shapely.to_wkb([shapely.Polygon([(west, south), (east, north), (east, south), (west, north)])])
    pyogrio.raw.write("zones.gpkg", crossed, [], [], geometry_type="Polygon", crs=cube.rio.crs.to_wkt())
    (zones, again, other), count = json.loads(in_qgis(START + AGAIN))
    assert (zones, other, count) == (["z"], ["other", "other_flags", "other"], 8)
    assert [re.findall(r"\d\d+", name) for name in again] == [[], [], ["100"], ["150"], []]
    run("zonal", "m.nc", "--zones", "zones.gpkg", "-m", model_file, "-o", "c.csv")
    side, mean = pyogrio.raw.read("z.gpkg", columns=["side", "mean"])[3]
    assert (side[0], mean[0]) == ("north", pytest.approx(pd.read_csv("c.csv")["mean"][0]))


def test_errors_come_in_lvrasters_words_and_cancel_leaves_nothing(run, in_qgis, model_file, scene, tmp_path):
    run("qgis", "--plugins", "plugins")
    program = """
mapping = {"SCENE": "scene.tif", "MODEL": "lma.lvm", "OUTPUT": "m.tif"}
cancelled = Heard()
cancelled.pushCommandInfo = lambda text: cancelled.cancel()
said = [attempt("predict", **mapping, EXTRA="--input-scale 1e4"), attempt("predict", **mapping, ABOVE="0,5")]
said += [attempt("predict", **mapping, ABOVE="100,150"), attempt("predict", **mapping, EXTRA="--mask 'my clouds.tif")]
said.append(attempt("predict", cancelled, **mapping))
open("plugins/lvraster/command.json", "w").write('["gone/lvraster"]')
print(json.dumps([*said, attempt("predict", **mapping)]))
"""
    scale, comma, commas, quote, cancelled, gone = json.loads(in_qgis(START + program))
    own = run("predict", scene, "-m", model_file, "-o", "m.tif", "--input-scale", 1e4, status=1).err
    assert own.removeprefix("error: ").strip() in scale
    assert "Found the limit 0,5, but need a decimal point" in comma
    assert "Found the limit 100,150" in commas
    assert "Close it" in quote and "Traceback" not in quote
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
