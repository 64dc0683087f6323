"""What `info` says of maps and plots, and what `mosaic` says of overlaps."""

import json

import numpy as np
import pytest
import rasterio
from matplotlib.image import imread

from lvraster import LVRasterWarning, mosaic, open_scene, predict_scene, write_map
from lvraster.derived.overlaps import verdict_on
from lvraster.mapping import job
from tests.builders import NM, ROOT, ROTATED, UTM, expected_map, write_geotiff


@pytest.mark.parametrize("name, options", [("m.tif", []), ("m.tif", ["--separate"]), ("m.nc", [])])
def test_info_says_what_a_map_holds_and_draws_it(run, model, model_file, values, tmp_path, monkeypatch, name, options):
    monkeypatch.setattr(job, "_PREVIEW_PIXELS", 8)
    scene, novelty = write_geotiff(tmp_path / "s.tif", values, NM, ROTATED), expected_map(model, values)[4]
    run("predict", scene, "-m", model_file, "-o", name, "--level", 0.9, "--above", 100, *options)
    facts = json.loads(run("info", name, "--json", "--quicklook").out)
    assert [facts[key] for key in ("kind", "target", "unit", "level", "rows")] == ["map", "lma", "g/m2", 0.9, 30]
    assert (facts["model_sha256"], facts["promise"]) == (model.sha256, model.at_level(0.9).promise)
    assert facts["empty_share"] == pytest.approx(np.isnan(novelty).mean(), abs=1e-4)
    assert facts["novel_share"] == pytest.approx(np.mean(novelty[np.isfinite(novelty)] > 1), abs=1e-4)
    assert np.ptp(imread("m_quicklook.png")[..., :3], axis=2).max() > 0.5
    assert "exists" in run("info", name, "--quicklook", status=1).err
    assert "is none" in run("info", scene, "--quicklook", "s.png", status=1).err


def test_info_opens_a_map_of_release_0_2_and_one_layer_of_it(run):
    folder = ROOT / "tests" / "fixtures" / "release_0_2"
    assert json.loads(run("info", folder / "map.tif", "--json", "--quicklook", "m.png").out)["kind"] == "map"
    assert "only one layer" in run("info", folder / "map_flags.tif").err


def test_info_describes_plots_by_their_columns(run):
    facts = json.loads(run("info", ROOT / "sample_scenes" / "prisma_simulated_plots.geojson", "--json").out)
    assert [facts[key] for key in ("features", "crs", "columns")] == [300, "EPSG:4326", ["plot", "lma"]]
    assert facts["numeric_columns"] == ["lma"]


@pytest.fixture
def lines(model, values, tmp_path):
    """Writes three overlapping maps, side by side, with these shifts."""

    def lines(*shifts):
        for name, top, shift in zip("abc", (0, 8, 16), shifts, strict=True):
            scene = write_geotiff(tmp_path / "s.tif", values[:, top : top + 14], NM, UTM @ UTM.translation(0, top))
            layers = predict_scene(model, open_scene(scene)).compute()
            for layer in ("prediction", "lower", "upper"):
                layers[layer] += shift
            write_map(layers, tmp_path / f"{name}.tif", overwrite=True)
        return [tmp_path / f"{name}.tif" for name in "abc"]

    return lines


def test_maps_that_agree_get_a_report_and_no_warning(run, lines):
    said = run("mosaic", *lines(0, 1, 0), "-o", "m.tif")
    assert "Where b.tif overlaps a.tif, it predicts +1 g/m2" in said.out
    assert "Where c.tif overlaps b.tif, it predicts -1 g/m2" in said.out
    assert "intervals may not hold" not in said.err
    first, _ = mosaic(["a.tif", "b.tif", "c.tif"]).encoding["overlaps"]
    with rasterio.open("a.tif") as file:
        half_width, novelty = file.read((4, 5))[:, 8:]
    assert (first["pixels"], first["beyond"]) == (np.sum(novelty <= 1), 0)
    assert first["allowed"] == pytest.approx(np.sqrt(2) * np.median(half_width[novelty <= 1]))


@pytest.mark.parametrize(
    "shifts, words",
    [
        ((0, 15, 0), "^b.tif stands apart from a.tif, c.tif,"),
        ((0, 0, 15), "^c.tif stands apart from b.tif,"),
        # b and c pass, but not so well that they clear b.
        ((0, 15, 12), "^a.tif and b.tif disagree where they overlap,"),
    ],
)
def test_the_line_that_stands_apart_is_named(lines, shifts, words):
    with pytest.warns(LVRasterWarning, match=words):
        mosaic(lines(*shifts))


def test_of_two_lines_neither_is_blamed_and_a_cloud_is_no_disagreement(model, values, tmp_path):
    def line(spectra):
        return predict_scene(model, open_scene(write_geotiff(tmp_path / "s.tif", spectra, NM))).compute()

    cloudy, brighter = values.copy(), values * np.where(NM > 720, 1.2, 1).astype("f4")[:, None, None]
    cloudy[:, :18] += 0.5
    assert not mosaic([line(values), line(cloudy)]).encoding["overlaps"][0]["disagree"]
    with pytest.warns(LVRasterWarning, match="disagree where they overlap"):
        mosaic([line(values), line(brighter)])


def test_pixels_cut_at_a_bound_in_both_maps_do_not_hide_a_shift(model, scene):
    maps = [predict_scene(model, open_scene(scene)).compute() for _ in range(2)]
    bound = float(maps[0].prediction.quantile(0.7))
    for layers, shift in zip(maps, (0, -15), strict=True):
        for layer in ("prediction", "lower", "upper"):
            layers[layer] = np.maximum(layers[layer] + shift, bound)
    with pytest.warns(LVRasterWarning, match="disagree where they overlap"):
        mosaic(maps)


@pytest.mark.parametrize("rows, fate", [(12, "left out"), (26, "compared all the same")])
def test_the_novel_share_is_told_and_a_mostly_novel_line_does_not_agree(run, model, scene, rows, fate):
    write_map(layers := predict_scene(model, open_scene(scene)).compute(), "a.tif")
    layers["novelty"][:rows] += 2
    write_map(layers, "b.tif")
    said = run("mosaic", "a.tif", "b.tif", "-o", "m.tif")
    assert f"The {float((layers.novelty > 1).sum() / layers.novelty.count()):.1%} that are novel are {fate}" in said.out
    assert ("disagree" in said.err) == (fate != "left out")


@pytest.mark.parametrize("name", ["m.tif", "m.nc"])
def test_a_mosaic_keeps_its_verdict_and_info_tells_it_with_the_sources(run, model, lines, name):
    caveat = "b.tif stands apart from a.tif, c.tif, so the intervals may not hold there."
    run("mosaic", *(maps := lines(0, 15, 0)), "-o", name)
    assert caveat in run("mosaic", name, "-o", "again.tif").err
    for path in (name, "again.tif"):
        facts = json.loads(run("info", path, "--json").out)
        assert (facts["caveat"], facts["promise"]) == (caveat, f"{model.promise} {caveat}")
        assert facts["sources"] == list(map(str, maps))
    shown = run("info", name).out
    assert (shown.count(caveat), shown.count("  a.tif, b.tif, c.tif\n")) == (1, 1)
    assert "caveat" not in mosaic(lines(0, 1, 0)).attrs


def test_info_describes_a_table_without_spectra(run, tmp_path):
    (tmp_path / "plots.csv").write_text("plot,above_10,above_20,above_30\na,0.5,0.4,0.3\nb,0.6,0.5,0.4\n")
    facts = json.loads(run("info", "plots.csv", "--json").out)
    assert facts == {
        "kind": "table",
        "rows": 2,
        "bands": 0,
        "other_columns": ["plot", "above_10", "above_20", "above_30"],
    }


def test_a_shift_that_recurs_below_the_limit_tells_which_line_it_is():
    # Four strips of the Potsdam scene, of which the second was brightened by a fifth.
    found = [("ab", 0.106, True), ("bc", -0.062, False), ("cd", 0.0, False)]
    overlaps = [{"maps": list(maps), "shift": shift, "disagree": bad, "novel": 0} for maps, shift, bad in found]
    assert verdict_on(overlaps).startswith("b stands apart from a,")
