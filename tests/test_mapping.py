import pickle

import numpy as np
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.windows import Window

from lvraster import Flag, LVIntervalRegressor, LVRasterError, open_scene, predict_scene, write_map
from lvraster.mapping import predict
from lvraster.mapping.blocks import _windows
from lvraster.scenes import scene as scene_module
from lvraster.scenes import survey
from lvraster.scenes.dataarray import from_dataarray
from sample_scenes.landscape import field_table
from tests.builders import LAYERS, NM, ROTATED, UTM, expected_map, read_map, write_envi, write_geotiff


def in_memory(values, nm=NM):
    return xr.DataArray(values, {"wavelength": ("band", nm)}, ("band", "y", "x"))


def stacked(layers):
    return layers[list(LAYERS)].to_array().values


@pytest.fixture
def as_if_large(monkeypatch):
    """Small scenes take the paths of large ones: many blocks, a survey of patches, and float32."""
    monkeypatch.setattr(predict, "_FLOAT32_FROM_VALUES", 0)
    monkeypatch.setattr(survey, "_SMALL_CUBE_VALUES", 0)
    monkeypatch.setattr(scene_module, "_BLOCK_BYTES", 40_000)


@pytest.fixture(scope="module", params=["auto", "pls", "pcr", "kpls", "kpcr"])
def any_model(request, table):
    intervals = "binned" if "pcr" in request.param else "adaptive"
    kernel = "rbf" if request.param.startswith("k") else "auto"
    return LVIntervalRegressor(request.param, kernel=kernel, intervals=intervals).fit(*table, wavelengths=NM)


def test_each_pixel_equals_predict_interval(any_model, scene, values):
    np.testing.assert_allclose(
        stacked(predict_scene(any_model, open_scene(scene))), expected_map(any_model, values), rtol=2e-7
    )


def test_float32_is_within_a_hundredth_of_a_half_width(any_model, scene, values, as_if_large, each_kind_of_loop):
    found, expected = stacked(predict_scene(any_model, open_scene(scene))), expected_map(any_model, values)
    assert not np.array_equal(found, expected.astype("f4"), equal_nan=True)
    assert np.nanmax(np.abs(found - expected)[:4] / expected[3]) < 0.01


@pytest.mark.parametrize("interleave", ["bil", "bip", "bsq"])
@pytest.mark.parametrize(("steps", "shift"), [(None, 0), ("mean", 0), (None, 3)])
def test_fill_that_a_view_leaves_in_is_never_mapped(
    table, values, tmp_path, as_if_large, each_kind_of_loop, interleave, steps, shift
):
    model = LVIntervalRegressor("pls", n_components=4, preprocessing=steps)
    model.fit(table[0][:, 4:-4], table[1], wavelengths=NM[4:-4] + shift)
    values[20, 9, 9], values[0, 9, 10], values[:, 9, 11:14] = np.nan, np.nan, 0
    values[0, 9, 12], values[20, 9, 13] = np.nan, np.nan
    path = write_envi(tmp_path / "a.img", np.nan_to_num(values, nan=-9999), NM, interleave)
    found, expected = (predict_scene(model, cube).compute() for cube in (open_scene(path), in_memory(values)))
    assert found["flags"].values[9, 9:14].tolist() == [Flag.INVALID_BAND, expected["flags"][9, 10], *[Flag.NO_DATA] * 3]
    assert np.isfinite(found.prediction[9, 10])
    np.testing.assert_array_equal(found["flags"] & 7, expected["flags"] & 7)
    np.testing.assert_allclose(stacked(found), stacked(expected), rtol=1e-3)


def test_flat_edges_stay_empty_when_two_good_bands_are_left(table, values, tmp_path):
    three = [5, 20, 40]
    model = LVIntervalRegressor("pls", n_components=2).fit(table[0][:, three[:2]], table[1], wavelengths=NM[three[:2]])
    cube = open_scene(write_envi(tmp_path / "a.img", np.nan_to_num(values[three]), NM[three], "bil"))
    layers = predict_scene(model, cube.assign_coords(good=("band", [True, True, False])))
    np.testing.assert_array_equal(layers["flags"] == Flag.NO_DATA, np.isnan(values[0]))


@pytest.mark.parametrize("intervals", ["global", "binned"])
def test_float32_is_not_used_where_it_would_invent_novelty(table, values, as_if_large, intervals):
    six = np.arange(5, 65, 10)
    model = LVIntervalRegressor("pls", n_components=6, intervals=intervals)
    model.fit(table[0][:, six], table[1], wavelengths=NM[six])
    found = predict_scene(model, in_memory(values[six], NM[six])).novelty
    np.testing.assert_allclose(found, expected_map(model, values[six])[4], rtol=0.02)


def test_a_model_too_delicate_for_float32_gets_float64(as_if_large):
    X = field_table(600, NM, noise=1e-3)[0].astype("f4")
    model = LVIntervalRegressor("pls", n_components=18).fit(X, X @ np.cos(NM / 99), wavelengths=NM)
    values = X.T.reshape(-1, 30, 20)
    np.testing.assert_allclose(stacked(predict_scene(model, in_memory(values))), expected_map(model, values), rtol=1e-6)


@settings(max_examples=8)
@given(st.integers(7, 60), st.integers(9, 44), st.integers(30, 84), st.permutations(["band", "y", "x"]))
def test_chunks_and_dimension_order_move_a_map_only_within_that(
    any_model, values, as_if_large, rows, columns, bands, order
):
    cube = in_memory(np.tile(values, (1, 2, 2)))
    chunked = cube.transpose(*order).chunk(y=rows, x=columns, band=bands)
    found, again, whole = (stacked(predict_scene(any_model, data)) for data in (chunked, chunked, cube))
    np.testing.assert_array_equal(found, again)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(whole))
    assert np.nanmax(np.abs(found - whole)[:4] / whole[3]) < 0.01


@pytest.mark.parametrize("most", [5, 16, 60])
def test_windows_hold_every_wanted_pixel_once_and_in_order(most):
    numbers = np.arange(9 * 14).reshape(9, 14)
    wanted = (np.random.default_rng(most).random(numbers.shape) < 0.3) & (numbers // 14 % 4 != 1)
    pieces = [numbers[window].ravel() for window in _windows(wanted, most)]
    assert max(map(len, pieces)) <= most
    assert np.all(np.diff(np.concatenate(pieces)) > 0)
    assert np.isin(numbers[wanted], np.concatenate(pieces)).all()


@pytest.mark.parametrize("steps", ["vector", "mean,savgol:7:2:1", "savgol,snv", "log"])
def test_preprocessing_is_the_same_for_pixels(table, values, steps):
    model = LVIntervalRegressor("pls", preprocessing=steps).fit(table[0] + 0.01, table[1], wavelengths=NM)
    values[3, 9, 9] = -0.001
    layers = predict_scene(model, in_memory(values))
    np.testing.assert_allclose(stacked(layers), expected_map(model, values), rtol=2e-7)
    assert (layers["flags"][9, 9] == Flag.INVALID_BAND) == (steps == "log")


def test_flags(model, values, land):
    values[5, 9, 9], values[:, 9, 10] = np.nan, 0
    layers = predict_scene(model, in_memory(values)).compute()
    flags = layers["flags"].values
    assert (flags[0, 0], flags[9, 9], flags[9, 10]) == (Flag.NO_DATA, Flag.INVALID_BAND, Flag.NO_DATA)
    assert np.all(flags[land.lake | (land.cloud == 1)] & Flag.NOVEL_SPECTRUM)
    beyond = (layers.prediction < model.target.training_min) | (layers.prediction > model.target.training_max)
    np.testing.assert_array_equal(flags & Flag.BEYOND_TRAINING_RANGE > 0, beyond)


@pytest.mark.parametrize("empty", [np.nan, -0.01, 0])
def test_bands_that_are_empty_without_saying_so(model, table, values, as_if_large, empty):
    has_data = np.isfinite(values[0])
    values[30:34, has_data] = empty
    avoiding = LVIntervalRegressor("pls", drop="1020-1080").fit(*table, wavelengths=NM)
    np.testing.assert_array_equal(np.isfinite(predict_scene(avoiding, in_memory(values)).prediction), has_data)
    with pytest.raises(LVRasterError, match="needs 1020-1080 nm"):
        predict_scene(model, in_memory(values))


@pytest.mark.parametrize("factor", [100, 10_000, 1e-4])
def test_another_scale_is_refused_with_the_factor_that_works(model, values, as_if_large, factor):
    with pytest.raises(LVRasterError, match=f"--input-scale {1 / factor:g} "):
        predict_scene(model, in_memory(values * factor))
    found = predict_scene(model, in_memory(values * factor), input_scale=1 / factor)
    np.testing.assert_allclose(found.prediction, expected_map(model, values)[0], atol=1e-2)


def test_the_scale_is_checked_even_if_the_patches_hold_nothing(model, values, as_if_large):
    sparse = np.full((84, 200, 22), np.nan)
    sparse[:, 0] = 100 * values[:, 12]
    with pytest.raises(LVRasterError, match="percent"):
        predict_scene(model, in_memory(sparse))


def test_a_resampled_map_says_so(model, land):
    shifted = land.reflectance(NM + 2).transpose(2, 0, 1)
    assert predict_scene(model, in_memory(shifted, NM + 2)).attrs["band_matching"] == "resampled"


def test_a_scene_of_dark_water_is_not_mistaken_for_another_scale(model, values, land):
    lake = values[:, land.lake][:, None]
    assert np.all(predict_scene(model, in_memory(lake)).novelty > 1)


CROPS = {
    "slices": (lambda cube: cube.isel(y=slice(5, 20), x=slice(3, 12)), Affine.translation(3, 5)),
    "window": (lambda cube: cube.rio.isel_window(Window(3, 5, 9, 9)).isel(y=slice(1, 5)), Affine.translation(3, 6)),
    "stride": (lambda cube: cube.isel(y=slice(2, None, 3), x=slice(0, None, 2)), Affine(2, 0, -0.5, 0, 3, 1)),
    "one row": (lambda cube: cube.isel(y=slice(7, 8)), Affine.translation(0, 7)),
    "flip": (lambda cube: cube.isel(x=slice(None, None, -1)), Affine(-1, 0, 22, 0, 1, 0)),
}


@pytest.mark.parametrize("crop", CROPS)
@pytest.mark.parametrize("transform", [UTM, ROTATED], ids=["north-up", "rotated"])
@pytest.mark.parametrize("who", ["open_scene", "rioxarray", "layers"])
def test_a_cropped_cube_keeps_its_place(model, values, tmp_path, crop, transform, who):
    path, (cut, shift) = write_geotiff(tmp_path / "a.tif", values, NM, transform), CROPS[crop]
    cube = (
        rioxarray.open_rasterio(path).assign_coords(wavelength=("band", NM)) if who == "rioxarray" else open_scene(path)
    )
    write_map(
        cut(predict_scene(model, cube)) if who == "layers" else predict_scene(model, cut(cube)), tmp_path / "m.tif"
    )
    found, found_transform, crs = read_map(tmp_path / "m.tif")
    assert found_transform.almost_equals(transform @ shift)
    assert crs == "EPSG:32633"
    np.testing.assert_allclose(found, expected_map(model, cut(cube).values), rtol=2e-7)


def test_scattered_rows_form_no_map(model, scene):
    with pytest.raises(LVRasterError, match="unevenly spaced along y"):
        predict_scene(model, open_scene(scene).isel(y=[1, 2, 9]))


def test_georeferencing_that_the_user_replaced_is_used(model, values, tmp_path):
    moved = Affine.translation(1000.5, 0) @ ROTATED
    cube = open_scene(write_geotiff(tmp_path / "a.tif", values, NM, ROTATED)).rio.write_transform(moved)
    assert predict_scene(model, cube).rio.transform() == moved


def test_a_30_gb_line_has_a_small_graph_with_one_copy_of_the_model(table, values, tmp_path, monkeypatch):
    path = write_envi(tmp_path / "line.img", values, NM, lines=149_000, samples=600)
    with path.open("r+b") as file:
        file.truncate(149_000 * 600 * 84 * 4)
    found = survey.survey(from_dataarray(in_memory(values)), None)
    monkeypatch.setattr(predict, "survey", lambda *_: found)
    model = LVIntervalRegressor("kpls", kernel="rbf", n_components=5).fit(*table, wavelengths=NM)
    prediction = predict_scene(model, open_scene(path)).prediction.data
    assert prediction.npartitions < 1000
    assert len(pickle.dumps(prediction)) < 1_500_000
    holders = [key for key, task in dict(prediction.dask).items() if b"BlockMapper" in pickle.dumps(task)]
    assert len(holders) == 1


def test_a_band_coordinate_may_hold_the_wavelengths(model, values):
    cube = xr.DataArray(values, {"band": NM}, ("band", "y", "x"))[::-1]
    np.testing.assert_allclose(stacked(predict_scene(model, cube)), expected_map(model, values), rtol=2e-7)


def test_maps_in_one_graph_stay_distinct(model, table, scene, values, tmp_path):
    wide, flipped = model.recalibrated(table[0], table[1] + 30), values[:, ::-1]
    other = write_geotiff(tmp_path / "other.tif", flipped, NM)
    cases = [(model, scene, values), (wide, scene, values), (model, other, flipped)]
    together = xr.concat([predict_scene(m, open_scene(path, min_ndvi=-1)) for m, path, _ in cases], "case").compute()
    np.testing.assert_allclose(together.upper, [expected_map(m, cube)[2] for m, _, cube in cases], rtol=2e-7)
