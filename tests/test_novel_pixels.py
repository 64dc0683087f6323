"""Novel pixels: how they are drawn, and leaving them out."""

import csv
import json
import os
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread

from lvraster import Flag, LVRasterError, open_scene, plots, predict_batch, predict_scene, write_map
from tests.builders import NM, ROTATED, UTM, expected_map, read_map, write_csv, write_geotiff

QGIS_PYTHON = "/usr/bin/python3"
QGIS_DRAWS = """
import sys
from qgis.core import QgsApplication, QgsMapRendererSequentialJob, QgsMapSettings, QgsRasterLayer
from qgis.PyQt.QtCore import QSize
application = QgsApplication([], False)
application.initQgis()
layer, settings = QgsRasterLayer(sys.argv[1]), QgsMapSettings()
settings.setLayers([layer])
settings.setExtent(layer.extent())
settings.setOutputSize(QSize(layer.width(), layer.height()))
job = QgsMapRendererSequentialJob(settings)
job.start()
job.waitForFinished()
job.renderedImage().save(sys.argv[2])
"""


@pytest.mark.parametrize("limit", [0.5, 1, 2])
def test_max_novelty_leaves_pixels_out_and_says_why(run, model, model_file, scene, values, tmp_path, limit):
    expected = expected_map(model, values)
    too_novel = expected[4] > limit
    said = run("predict", scene, "-m", model_file, "-o", "m.tif", "--max-novelty", limit, "--json")
    counts, flags = json.loads(said.out)["pixels"], read_map(tmp_path / "m_flags.tif")[0][0]
    np.testing.assert_allclose(read_map(tmp_path / "m.tif")[0], np.where(too_novel, np.nan, expected), rtol=2e-7)
    np.testing.assert_array_equal(flags == Flag.MASKED | Flag.NOVEL_SPECTRUM, too_novel)
    assert counts["too_novel"] == counts["masked"] == too_novel.sum() > 0
    assert (counts["mapped"], counts["novel"]) == (np.sum(expected[4] <= limit), np.sum((expected[4] > 1) & ~too_novel))
    with rasterio.open(tmp_path / "m.tif") as dataset:
        assert float(dataset.tags()["max_novelty"]) == limit
    np.testing.assert_array_equal(predict_scene(model, open_scene(scene), max_novelty=limit)["flags"], flags)


def test_a_row_that_is_left_out_keeps_its_novelty(run, model_file, table, tmp_path):
    rows = write_csv(tmp_path / "t.csv", np.vstack([table[0].mean(axis=0), table[0][0, ::-1]]))
    assert "1 left out as too novel" in run("predict", rows, "-m", model_file, "-o", "p.csv", "--max-novelty", 1).out
    ordinary, odd = csv.DictReader((tmp_path / "p.csv").read_text().splitlines())
    assert ordinary["prediction"] and not odd["prediction"] and not odd["upper"]
    assert float(odd["novelty"]) > 1


def test_a_batch_redoes_maps_for_another_limit(model, scene, tmp_path):
    done = [predict_batch({"m": model}, [scene], tmp_path / "maps", max_novelty=v)["done"] for v in (None, 1, 1, 2)]
    assert done == [1, 1, 0, 1]
    with pytest.raises(LVRasterError, match="above 0"):
        predict_batch({"m": model}, [scene], tmp_path / "maps", max_novelty=float("nan"))


@pytest.mark.parametrize(("transform", "mask_band"), [(UTM, "6"), (ROTATED, "-1")])
def test_the_mask_fades_novel_pixels_and_hides_no_value(model, values, tmp_path, transform, mask_band):
    cube = open_scene(write_geotiff(tmp_path / "a.tif", values, NM, transform))
    write_map(predict_scene(model, cube), tmp_path / "m.tif")
    with rasterio.open(tmp_path / "m.tif") as dataset:
        layers, opacity = dataset.read(masked=True), dataset.read_masks(1)
    np.testing.assert_array_equal(layers.mask, np.isnan(layers.data))
    np.testing.assert_array_equal(opacity == 255, layers.data[4] <= 1)
    assert ElementTree.parse(tmp_path / "m.qml").find("pipe/rasterrenderer").get("alphaBand") == mask_band


def test_qgis_draws_novel_pixels_pale(model, scene, values, tmp_path):
    environment = {"QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path)}
    if not os.access(QGIS_PYTHON, os.X_OK) or subprocess.call([QGIS_PYTHON, "-c", "import qgis"], env=environment):
        pytest.skip("QGIS is not installed")
    write_map(predict_scene(model, open_scene(scene)), tmp_path / "m.tif")
    subprocess.run([QGIS_PYTHON, "-c", QGIS_DRAWS, "m.tif", "m.png"], cwd=tmp_path, env=environment)
    darkest, novelty = imread(tmp_path / "m.png")[..., :3].min(axis=2), expected_map(model, values)[4]
    assert darkest[novelty > 1].min() > 0.5 > darkest[novelty <= 1].max()


def test_the_quicklook_greys_novel_predictions_and_shows_their_width(model, scene):
    cube = open_scene(scene)
    layers = predict_scene(model, cube).compute()
    novel = layers.novelty.values > 1
    layers.half_width.values[novel] = 5 * np.nanmedian(layers.half_width.values[~novel])
    figure = plots.quicklook(layers, cube)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int)

    def colours(panel, where):
        rows, columns = np.nonzero(where)
        x, y = figure.axes[panel].transData.transform(np.column_stack(UTM @ (columns + 0.5, rows + 0.5))).T
        return picture[y.astype(int), x.astype(int)]

    ordinary = layers.novelty.values <= 1
    assert np.ptp(colours(1, novel), axis=1).max() < 5 < np.ptp(colours(1, ordinary), axis=1).min()
    widths = colours(2, novel)
    is_stripe = np.ptp(widths, axis=1) < 5
    assert 0.1 < is_stripe.mean() < 0.5
    assert widths[~is_stripe].sum(axis=1).min() > np.percentile(colours(2, ordinary).sum(axis=1), 95)
