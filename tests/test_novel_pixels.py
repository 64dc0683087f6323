"""Novel pixels: how they are drawn, and leaving them out."""

import csv
import json

import numpy as np
import pytest
import rasterio
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread
from rasterio.enums import MaskFlags

from lvraster import Flag, LVRasterError, open_scene, plots, predict_batch, predict_scene, write_map
from tests.builders import UTM, expected_map, read_map, write_csv

QGIS_DRAWS = """
import sys
from qgis.core import QgsApplication, QgsLayerDefinition, QgsMapRendererSequentialJob, QgsMapSettings, QgsProject
from qgis.PyQt.QtCore import QSize
application = QgsApplication([], False)
application.initQgis()
project, settings = QgsProject.instance(), QgsMapSettings()
QgsLayerDefinition.loadLayerDefinition(sys.argv[1], project, project.layerTreeRoot())
flags, layer = (node.layer() for node in project.layerTreeRoot().findLayers())
assert layer.crs().authid() == "EPSG:32633"
settings.setLayers([flags, layer])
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


def test_nothing_beside_a_map_changes_what_gdal_reads(model, scene, tmp_path):
    (tmp_path / "m.tif.msk").write_bytes(b"as release 0.2 left one")
    write_map(predict_scene(model, open_scene(scene)), tmp_path / "m.tif")
    with rasterio.open(tmp_path / "m.tif") as dataset:
        assert dataset.files == [str(tmp_path / "m.tif")]
        assert dataset.mask_flag_enums[0] == [MaskFlags.nodata]
    assert not (tmp_path / "m.tif.msk").exists()


def test_qgis_draws_novel_pixels_grey_after_the_map_has_moved(in_qgis, model, scene, values, tmp_path):
    write_map(predict_scene(model, open_scene(scene)), tmp_path / "first" / "m é.tif")
    moved = (tmp_path / "first").rename(tmp_path / "moved") / "m é.qlr"
    in_qgis(QGIS_DRAWS, moved, tmp_path / "m.png")
    colourfulness, novelty = np.ptp(imread(tmp_path / "m.png")[..., :3], axis=2), expected_map(model, values)[4]
    assert colourfulness[novelty > 1].max() < 0.1 < colourfulness[novelty <= 1].min()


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
