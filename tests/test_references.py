"""Plots, reference rasters, masks and areas."""

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from pyproj import Transformer

from lvraster import Flag, LVRasterError, LVRasterWarning, extract, measurements, open_scene, predict_scene
from lvraster.scenes.scene import Scene
from tests.builders import NM, ROTATED, UTM, numbered, write_envi, write_geojson, write_geotiff

TO_DEGREES = Transformer.from_crs(32633, 4326, always_xy=True).transform


def cell(left, top, right, bottom, transform=UTM):
    return shapely.Polygon([transform @ at for at in ((left, top), (right, top), (right, bottom), (left, bottom))])


@pytest.fixture
def small(tmp_path):
    values = numbered().astype("f4")
    values[:, 2, 4] = np.nan
    return write_geotiff(tmp_path / "small.tif", values, NM[:4])


@pytest.mark.parametrize("name", ["p.gpkg", "p.shp", "p.geojson", "p.csv"])
def test_points_in_another_crs_on_a_rotated_grid(tmp_path, name):
    lon, lat = TO_DEGREES(*(ROTATED @ (np.array([0.1, 4.9, 2.5]), np.array([2.9, 0.1, 1.5]))))
    if name == "p.csv":
        (tmp_path / name).write_text(
            "Lat;Lon;v\n"
            + "".join(f"{y};{x};{v}\n".replace(".", ",") for x, y, v in zip(lon, lat, (1, 2, 3), strict=True))
        )
    else:
        points = shapely.to_wkb(shapely.points(lon, lat))
        pyogrio.raw.write(tmp_path / name, points, [np.array([1, 2, 3])], ["v"], crs="EPSG:4326", geometry_type="Point")
    found = extract(write_envi(tmp_path / "a.img", numbered(), NM[:4]), tmp_path / name)
    assert (found.spectra[:, 0].tolist(), found.numbers("v").tolist()) == ([11, 5, 8], [1, 2, 3])


def test_polygons_as_means_or_as_grouped_pixels(small, tmp_path):
    plots = write_geojson(
        tmp_path / "p.geojson", [cell(0, 0, 2, 2), cell(3, 2, 9, 9), cell(2.1, 0.1, 2.2, 0.2)], v=[1, 2, 3]
    )
    assert extract(small, plots).spectra[:, 0].tolist() == [4, 14, 3]
    rows = measurements(extract(small, plots, pixels=True), "v")
    assert (rows.X[:, 0].tolist(), rows.groups.tolist()) == ([1, 2, 6, 7, 14, 3], list("111123"))


def test_lost_plots_are_listed(small, tmp_path):
    points = [shapely.Point(UTM @ at) for at in ((0.5, 0.5), (-1, 0), (4.5, 2.5))]
    with pytest.warns(LVRasterWarning) as said:
        assert len(extract(small, write_geojson(tmp_path / "p.geojson", points, plot=["a", "b", "c"]))) == 1
    assert ["outside" in str(said[0].message), "no data" in str(said[1].message)] == [True, True]
    assert [str(warning.message)[-2] for warning in said] == ["b", "c"]
    with pytest.raises(LVRasterError, match=r"None of the 3 plots .*--reference-crs"):
        extract(small, write_geojson(tmp_path / "p.geojson", points, crs=4326))


def test_several_scenes_share_their_plots(small, tmp_path):
    other = write_geotiff(tmp_path / "b.tif", numbered()[::-1].astype("f4"), NM[3::-1], UTM @ Affine.translation(3, 0))
    plots = write_geojson(tmp_path / "p.geojson", [shapely.Point(UTM @ (x, 0.5)) for x in (0.5, 3.5, 7.5)], v=[1, 2, 3])
    found = extract([small, other], plots)
    assert (found.spectra[:, 0].tolist(), found.text("plot_group")) == ([1, 4, 1, 5], list("1223"))


def test_a_finer_reference_raster_is_averaged(small, tmp_path):
    fine = np.kron(numbered()[:1], [[0, 2], [1, 1]]).astype("i2")
    fine[0, :2, :2] = -1
    path = write_geotiff(tmp_path / "r.tif", fine, None, UTM @ Affine.scale(0.5), nodata=-1)
    found = extract(small, path, target="cover")
    assert sorted(found.numbers("cover")) == list(range(2, 15))
    np.testing.assert_array_equal(found.numbers("cover"), found.spectra[:, 0])
    assert len(extract(small, path, max_samples=5)) == 5


def test_pixels_of_one_coarse_reference_cell_form_a_group(small, tmp_path):
    path = write_geotiff(tmp_path / "r.tif", np.float32([[[7, 9]]]), None, UTM @ Affine.scale(2))
    rows = measurements(extract(small, path, target="v"), "v")
    assert len(rows.y) == 8
    assert set(zip(rows.groups, rows.y, strict=True)) == {("1", 7), ("2", 9)}


def test_a_mask_on_another_grid(small, tmp_path):
    path = write_geotiff(tmp_path / "m.tif", np.uint8([[[0, 3], [1, 0]]]), None, UTM @ Affine.scale(2))
    assert open_scene(small, mask=path).masked.values[::2].tolist() == [[0, 0, 1, 1, 1], [1, 1, 0, 0, 0]]
    assert open_scene(small, mask=path, invert_mask=True).masked.values[0].tolist() == [1, 1, 0, 0, 1]
    with pytest.raises(LVRasterError, match="does not overlap"):
        open_scene(small, mask=write_geotiff(path, np.uint8([[[0]]]), None, UTM @ Affine.translation(99, 0)))
    with pytest.raises(LVRasterError, match="no cloud mask"):
        open_scene(small, mask_clouds=True)


@pytest.mark.parametrize(("dtype", "nodata"), [("u1", 255), ("f4", np.nan), ("f4", -9999)])
def test_a_masks_nodata_is_no_mark(small, tmp_path, dtype, nodata):
    marked = numbered()[0] < 6
    path = write_geotiff(tmp_path / "m.tif", np.where(marked, 1, nodata)[None].astype(dtype), nodata=nodata)
    np.testing.assert_array_equal(open_scene(small, mask=path).masked, marked)
    np.testing.assert_array_equal(np.isfinite(open_scene(small, mask=path, invert_mask=True)[0]), marked)


def test_fill_and_slivers_of_a_reference_raster_give_no_values(small, tmp_path):
    fine = np.full((1, 7, 15), 20, "i2")
    fine[0, 0, 0] = fine[0, :3, 3:5] = -9999
    found = extract(small, write_geotiff(tmp_path / "r.tif", fine, None, UTM @ Affine.scale(1 / 3)), target="v")
    assert sorted(found.spectra[:, 0]) == [1, *range(3, 11)]
    np.testing.assert_allclose(found.numbers("v"), 20)


def test_decimal_commas_in_a_vector_files_text(small, tmp_path):
    plots = write_geojson(tmp_path / "p.geojson", [shapely.Point(UTM @ (x, 0.5)) for x in (0.5, 1.5)], v=["1,660", "2"])
    assert extract(small, plots, decimal=",").numbers("v").tolist() == [1.66, 2]


def test_lines_are_not_plots(small, tmp_path):
    with pytest.raises(LVRasterError, match="holds lines"):
        extract(small, write_geojson(tmp_path / "p.geojson", [shapely.LineString([UTM @ (0, 0), UTM @ (3, 2)])]))


@pytest.mark.parametrize("form", [lambda box: np.array(box.bounds), lambda box: box])
def test_an_area_as_an_array_or_a_geometry(small, form):
    assert open_scene(small, area=form(cell(1, 0, 3, 1)))[0].values.tolist() == [[2, 3]]


def test_an_ndvi_threshold_flags_masked_apart_from_no_data(scene, values, model):
    red, near_infrared = values[NM == 660][0], values[NM == 840][0]
    layers = predict_scene(model, open_scene(scene, min_ndvi=0.5).chunk(y=7)).compute()
    low = (near_infrared - red) / (near_infrared + red) < 0.5
    assert low.any()
    np.testing.assert_array_equal(layers["flags"] == Flag.MASKED, low)
    np.testing.assert_array_equal(layers["flags"] == Flag.NO_DATA, np.isnan(red))
    np.testing.assert_array_equal(np.isnan(layers.prediction), low | np.isnan(red))


def test_an_area_reads_only_what_it_needs(scene, values, monkeypatch):
    windows, read = [], Scene._read_stored
    monkeypatch.setattr(Scene, "_read_stored", lambda self, *window: windows.append(read(self, *window)) or windows[-1])
    cube = open_scene(scene, area=cell(4, 10, 9, 13).bounds).compute()
    np.testing.assert_array_equal(cube, values[:, 10:13, 4:9])
    assert (cube.rio.transform(), cube.masked.sum()) == (UTM @ Affine.translation(4, 10), 0)
    assert [window.shape[1:] for window in windows] == [(3, 5)]
    with pytest.raises(LVRasterError, match="--area-crs"):
        open_scene(scene, area="13,52,14,53")
    assert open_scene(scene, area="12,52,14,53", area_crs=4326).shape == values.shape


def test_a_polygon_area_on_a_rotated_grid(tmp_path):
    triangle = shapely.Polygon([ROTATED @ at for at in ((1.1, 1.1), (4.9, 1.1), (1.1, 2.9))])
    cube = open_scene(
        write_envi(tmp_path / "a.img", numbered()), area=write_geojson(tmp_path / "a.geojson", [triangle])
    )
    np.testing.assert_array_equal(cube[0].where(~cube.masked, 0), [[7, 8, 9, 0], [12, 0, 0, 0]])
    assert cube.rio.transform().almost_equals(ROTATED @ Affine.translation(1, 1))
