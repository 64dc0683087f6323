"""The chance of exceeding a limit, against known distributions, the bounds, and every way out to a file."""

import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from scipy import stats

from lvraster import (
    LVIntervalRegressor,
    LVRasterError,
    LVRasterWarning,
    import_model,
    load_model,
    mosaic,
    open_scene,
    plots,
    predict_batch,
    predict_scene,
    write_map,
)
from lvraster.derived.zones.means import _chance_above
from tests.builders import LAYERS, NM, ROOT, UTM, write_csv, write_geotiff


def skewed(count, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(count, 4))
    return X, 3 * X[:, 0] + rng.exponential(1, count)


def test_skewed_errors_give_the_chances_of_their_own_distribution():
    model, (X, _) = LVIntervalRegressor("pls", n_components=4).fit(*skewed(3000, 0)).model_, skewed(500, 1)
    exact, ours = stats.expon.sf(1 - 3 * X[:, 0]), model.probability_above(X, 1)
    gaussian = stats.norm.sf(1, 3 * X[:, 0] + 1)
    assert np.abs(ours - exact).mean() < 0.4 * np.abs(gaussian - exact).mean()
    assert np.abs(ours - exact).max() < 0.15


def test_where_plots_pile_up_at_a_bound_the_chance_of_leaving_it_is_small():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2200, 4))
    cover = np.clip(0.4 + 0.5 * X[:, 0] + 0.1 * rng.normal(size=2200), 0, 1)
    model = LVIntervalRegressor().fit(X[:200], cover[:200]).model_
    assert model.probability_above(X[X[:, 0] < -1.5], 0).mean() < 0.25
    assert model.probability_above(X[X[:, 0] > 1.9], 0.999).mean() > 0.75


def test_a_zone_is_no_surer_on_the_side_that_a_bound_has_cut_short(model):
    mean, below, above = np.array([[10.0], [10.0], [60.0]])
    chances = [_chance_above(limit, mean, below, above, np.inf, model)[0] for limit in (5, 15, 70)]
    np.testing.assert_allclose(chances, stats.norm.sf([5, 15, 70], 10, 60 / stats.norm.ppf(0.975)))


def assert_true_to_the_bounds(model, X):
    result, misses = model.predict_interval(X), 1 - model.level + 1e-6
    limits = np.unique(np.quantile([result.lower, result.upper], np.linspace(0, 1, 25)))
    chances = np.array([model.probability_above(X, limit) for limit in limits])
    assert np.all(np.diff(chances, axis=0) <= 0)
    assert 0 <= chances.min() < chances.max() <= 1
    assert np.all(chances[limits[:, None] >= result.upper] <= misses)
    assert np.all(chances[limits[:, None] < result.lower] >= 1 - misses)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"intervals": "binned"},
        {"intervals": "global", "level": 0.8},
        {"asymmetric": True, "calibration": "split"},
        {"target_transform": "log"},
        {"target_transform": "sqrt", "bounds": (0, 400)},
    ],
)
def test_a_chance_falls_with_its_limit_and_never_contradicts_the_bounds(table, options):
    X, y = table
    model = LVIntervalRegressor("pls", n_components=6, **options).fit(X[:200], y[:200], wavelengths=NM).model_
    for kind in (model, model.at_level(0.5), model.adapted(X[200:205], y[200:205] + 9)):
        assert_true_to_the_bounds(kind, X[205:])


@pytest.mark.parametrize("path", sorted((ROOT / "tests" / "fixtures").glob("*.lvm")), ids=lambda path: path.stem)
def test_stored_models_have_chances(path):
    assert_true_to_the_bounds(load_model(path), np.array(json.loads(path.with_suffix(".json").read_text())["spectra"]))


def test_limits_of_the_target_are_certain_and_a_missing_band_has_no_chance(table):
    X, y = table
    model = LVIntervalRegressor("pls", n_components=6, bounds=(0, 400)).fit(X, y, wavelengths=NM).model_
    rows = np.vstack([X[:2], np.full(NM.size, np.nan)])
    for limit, chance in ((-1, 1), (400, 0), (1e300, 0)):
        np.testing.assert_array_equal(model.probability_above(rows, limit), [chance, chance, np.nan])
    assert np.isnan(model.probability_above(rows, 100)).tolist() == [False, False, True]
    for wrong in (np.nan, "high", [1, 2], None):
        with pytest.raises(LVRasterError, match=r"finite numbers|one value"):
            model.probability_above(rows, wrong)


def test_a_published_model_has_its_authors_gaussian_or_says_what_to_do(table, tmp_path):
    X, weights = table[0], np.linspace(-5, 9, NM.size)
    document = {"wavelengths": NM.tolist(), "model": {"coefficients": [weights.tolist()], "intercepts": [80]}}
    (path := tmp_path / "m.json").write_text(json.dumps(document | {"model_diagnostics": {"rmse": 20}}))
    model = import_model(path)
    expected = stats.norm.sf(120, model.predict(X), 20)
    np.testing.assert_allclose(model.probability_above(X, 120), expected, atol=0.03)
    path.write_text(json.dumps(document))
    with pytest.raises(LVRasterError, match="Use `lvraster adapt`"):
        import_model(path).probability_above(X, 120)


def expected_chance(model, values, limit):
    return model.probability_above(values.reshape(len(values), -1).T, limit).reshape(values.shape[1:])


@pytest.mark.parametrize("name, options", [("m.tif", []), ("m.tif", ["--separate"]), ("m.nc", [])])
def test_chances_go_through_a_map_a_mosaic_and_back(run, model, model_file, values, tmp_path, name, options):
    for part, left in (("a", 0), ("b", 10)):
        scene = write_geotiff(tmp_path / "part.tif", values[..., left : left + 12], NM, UTM @ UTM.translation(left, 0))
        limits = ["--above", 100, "--above", "80.5", "--above", "1e2", *["--above", 90] * (part == "b")]
        run("predict", scene, "-m", model_file, "-o", part + name, *limits, *options)
    assert "Not all maps have above_90" in run("mosaic", "a" + name, "b" + name, "-o", name, *options).err
    again = mosaic([tmp_path / name]).compute()
    assert list(again) == [*LAYERS, "source", "above_100", "above_80.5", "flags"]
    for limit in (100, 80.5):
        np.testing.assert_allclose(again[f"above_{limit}"], expected_chance(model, values, limit), atol=1e-6)


def test_a_gis_finds_a_chance_named_and_styled_in_words(run, model, model_file, scene, values, tmp_path):
    run("predict", scene, "-m", model_file, "-o", "m.tif", "--above", 100, "--max-novelty", 1, "--quicklook")
    with rasterio.open("m.tif") as file:
        assert file.descriptions == (*LAYERS, "above_100")
        assert file.tags(6)["long_name"] == "chance that lma exceeds 100 g/m2"
        np.testing.assert_array_equal(np.isnan(file.read(6)), np.isnan(file.read(1)))
    labels = [item.get("label") for item in ElementTree.parse("m.qlr").findall(".//rasterrenderer[@band='6']//item")]
    assert labels[1:4] == ["unlikely (10-33 %)", "as likely as not (33-67 %)", "likely (67-90 %)"]
    with rioxarray.open_rasterio("m.tif") as reopened:
        write_map(reopened, "m.nc")
        with xr.open_dataset("m.nc") as saved:
            np.testing.assert_array_equal(saved.above_100, reopened[5])
    cube = open_scene(scene)
    figure = plots.quicklook(predict_scene(model, cube, above=iter([100])), cube)
    assert "Above 100 g/m2?" in [panel.get_title() for panel in figure.axes]


def test_a_table_gains_a_column_and_a_batch_redoes_maps_for_a_new_limit(run, model, model_file, table, scene, tmp_path):
    rows = write_csv(tmp_path / "rows.csv", table[0])
    said = run("predict", rows, "-m", model_file, "-o", "out.csv", "--above", 100, "--above", 0.1)
    assert "--above 0.1 lies beyond the measurements of lma (g/m2)" in said.err
    found = pd.read_csv("out.csv")
    assert list(found) == [*LAYERS, "above_100", "above_0.1"]
    np.testing.assert_allclose(found.above_100, model.probability_above(table[0], 100), atol=1e-9)
    done = [predict_batch({"lma": model}, [scene], "maps", above=above)["done"] for above in (None, [100], 100.0)]
    assert done == [1, 1, 0]


def test_an_earlier_maps_chance_file_is_pointed_out(model, scene, tmp_path):
    write_map(predict_scene(model, open_scene(scene), above=100), tmp_path / "m.tif", separate=True)
    with pytest.warns(LVRasterWarning, match=r"m_above_100\.tif beside m\.tif did not come from this run"):
        write_map(predict_scene(model, open_scene(scene)), tmp_path / "m.tif", separate=True, overwrite=True)


@pytest.mark.parametrize("has_positions", [True, False])
def test_a_zones_chance_agrees_with_its_interval(run, land, scene, values, tmp_path, has_positions):
    rows, columns = np.nonzero(np.isfinite(values[0] + land.lma))
    places = {"coordinates": np.column_stack(UTM @ (columns + 0.5, rows + 0.5))[::3], "crs": 32633}
    places |= {"coordinates": places["coordinates"].repeat(2, 0), "groups": np.arange(rows[::3].size).repeat(2)}
    estimator = LVIntervalRegressor("pls", n_components=6, level=0.9)
    X, y = values[:, rows, columns].T[::3], land.lma[rows, columns][::3]
    X, y = X.repeat(2, 0), y.repeat(2) + np.resize([-1, 1], 2 * y.size)
    estimator.fit(X, y, wavelengths=NM, target_name="lma", unit="g/m2", **places if has_positions else {}).save("m.lvm")
    zone = shapely.geometry.mapping(shapely.box(*UTM @ (4, 20), *UTM @ (16, 8)))
    features = [{"type": "Feature", "geometry": zone, "properties": {"Unit": "north"}}]
    (tmp_path / "z.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    run("predict", scene, "-m", "m.lvm", "-o", "m.tif")
    command = ["zonal", "m.tif", "--zones", "z.geojson", "--zones-crs", "EPSG:32633", "-m", "m.lvm", "--overwrite"]
    assert "Means of lma (g/m2), with 90 % intervals" in run(*command, "-o", "z.csv").out
    first = pd.read_csv("z.csv").iloc[0]
    assert first[["Unit", "target", "map_unit", "level"]].tolist() == ["north", "lma", "g/m2", 0.9]
    is_inside = (rows >= 8) & (rows < 20) & (columns >= 4) & (columns < 16)
    assert first.plots == has_positions * is_inside[::3].sum(), "each was measured twice"
    run(*command, "-o", "z.csv", *(f"--above={first[name]}" for name in ("lower", "mean", "upper")), "--above=-1")
    np.testing.assert_allclose(pd.read_csv("z.csv").iloc[0, -4:].astype(float), [0.95, 0.5, 0.05, 1], atol=1e-6)


def test_the_report_shows_chances_that_a_shifted_site_has_made_unreliable():
    model, (X, y) = LVIntervalRegressor("pls", n_components=4).fit(*skewed(400, 0)).model_, skewed(400, 1)

    def worst_gap(trial):
        line = next(line for line in plots.chance_reliability(trial).axes[0].lines if line.get_label() == "measured")
        return np.abs(line.get_xdata() - line.get_ydata()).max()

    assert worst_gap(plots.Trial.on_calibration_rows(model)) < 8
    assert (
        worst_gap(plots.Trial.on_new_rows(model, X, y)) < 8 < 30 < worst_gap(plots.Trial.on_new_rows(model, X, y + 2))
    )
