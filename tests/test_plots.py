"""No plot is lost or miscounted, whatever form it comes in."""

import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from pyproj import Geod, Transformer

from lvraster import LVRasterError, LVRasterWarning, extract, measurements, open_scene, read_table
from tests.builders import LAYERS, NM, UTM, numbered, write_csv, write_geojson, write_geotiff

pytestmark = pytest.mark.filterwarnings("error::lvraster.LVRasterWarning")

# In a scene of 9 rows and 11 columns, whose first band numbers the pixels from 1.
COLUMNS, ROWS, FIRST_BAND = np.array([0.5, 4.5, 9.5]), np.array([0.5, 4.5, 2.5]), [1, 49, 32]
X, Y = UTM @ (COLUMNS, ROWS)
LON, LAT = Transformer.from_crs(32633, 4326, always_xy=True).transform(X, Y)
PLOTS = pd.DataFrame({"plot": ["a", "b", "c"], "lon": LON, "lat": LAT, "v": [1.5, 2.5, 3.5]})


@pytest.fixture
def scene(tmp_path):
    return write_geotiff(tmp_path / "scene.tif", numbered(4, 9, 11).astype("f4"), NM[:4])


def first_band(*arguments, **options):
    return extract(*arguments, **options).spectra[:, 0].tolist()


def write_points(path):
    options = {"driver": "KML"} if path.suffix == ".kml" else {}
    points = shapely.to_wkb(shapely.points(LON, LAT))
    pyogrio.raw.write(path, points, [PLOTS.v.to_numpy()], ["ele"], crs="EPSG:4326", geometry_type="Point", **options)
    return path


def zipped(path, files, folder=""):
    with zipfile.ZipFile(path, "w") as archive:
        for file in files:
            archive.write(file, folder + file.name)
    return path


@pytest.mark.parametrize("name", ["p.gpx", "p.kml", "p.fgb", "p.geojsonl", "p.gml", "p.mif", "p.sqlite"])
def test_any_vector_file(scene, tmp_path, name):
    found = extract(scene, write_points(tmp_path / name))
    assert sorted(zip(found.numbers("ele"), found.spectra[:, 0], strict=True)) == [(1.5, 1), (2.5, 49), (3.5, 32)]


def test_zipped_plots(scene, tmp_path):
    write_points(tmp_path / "p.shp")
    for folder in ("", "field work/2024/"):
        assert first_band(scene, zipped(tmp_path / "a.zip", sorted(tmp_path.glob("p.*")), folder)) == FIRST_BAND
    assert first_band(scene, zipped(tmp_path / "a.kmz", [write_points(tmp_path / "doc.kml")])) == FIRST_BAND


def test_data_frames_workbooks_and_well_known_text(scene, tmp_path):
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        pd.DataFrame({"Notes": ["May"]}).to_excel(book, sheet_name="Read me")
        PLOTS.to_excel(book)
    assert first_band(scene, tmp_path / "p.xlsx") == FIRST_BAND
    assert extract(scene, PLOTS.set_index("plot")).text("plot") == ["a", "b", "c"]
    shaped = pd.DataFrame({"geometry": shapely.points(X, Y)})
    shaped.to_csv(tmp_path / "p.csv")
    assert [first_band(scene, plots, reference_crs=32633) for plots in (shaped, tmp_path / "p.csv")] == [FIRST_BAND] * 2
    with pytest.raises(LVRasterError, match="a list, but must be"):
        extract(scene, [(0, 0)])


def test_an_open_cube_gives_what_its_file_gives(scene):
    cube = open_scene(scene)
    for source in (cube, cube.compute().transpose("x", "band", "y"), [cube[:, :, :6], cube[:, :, 6:]]):
        found = extract(source, PLOTS)
        assert (found.spectra.tolist(), found.wavelengths.tolist()) == (
            extract(scene, PLOTS).spectra.tolist(),
            [*NM[:4]],
        )


@pytest.mark.parametrize("west", [179.995, -180.005, 240])
def test_longitudes_wrap(tmp_path, west):
    grid = Affine(0.001, 0, west, 0, -0.001, -16)
    scene = write_geotiff(tmp_path / "a.tif", numbered(4, 9, 11).astype("f4"), NM[:4], grid, "EPSG:4326")
    lon, lat = grid @ (COLUMNS, ROWS)
    assert first_band(scene, pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat})) == FIRST_BAND
    (left, right), (top, bottom) = grid @ (np.array([3, 7]), np.array([0, 1]))
    across = shapely.Polygon(
        [((x + 180) % 360 - 180, y) for x, y in shapely.box(left, bottom, right, top).exterior.coords]
    )
    assert first_band(scene, write_geojson(tmp_path / "p.geojson", [across], 4326)) == [5.5]


def test_plots_that_are_partly_missing_say_so(tmp_path):
    values = numbered(4, 9, 11).astype("f4")
    values[:, 5, 5] = np.nan
    boxes = [shapely.box(*(UTM @ (x, y + 2)), *(UTM @ (x + 3, y))) for x, y in ((-2, 0), (1, 1), (5, 5))]
    plots = write_geojson(tmp_path / "p.geojson", boxes, plot="abc")
    with pytest.warns(LVRasterWarning, match=r"2 of 3 plots lie partly .* a \(2 of 6 pixels\), c \(5 of 6 pixels\)"):
        found = extract(write_geotiff(tmp_path / "a.tif", values, NM[:4]), plots)
    assert found.numbers("pixels").tolist() == [2, 6, 5]


def test_a_feature_that_gdal_skips_is_missed(scene, tmp_path):
    path = write_geojson(tmp_path / "p.geojson", shapely.points(X, Y))
    document = json.loads(path.read_text())
    del document["features"][1]["type"]
    path.write_text(json.dumps(document))
    with pytest.warns(LVRasterWarning, match="Only 2 of the 3 features .* number 2"):
        extract(scene, path)


def test_a_plot_without_a_position_is_named(scene):
    with pytest.warns(LVRasterWarning, match="have no position, and are left out: b"):
        assert first_band(scene, PLOTS.assign(lon=[LON[0], None, LON[2]])) == [1, 32]


def test_a_radius_as_a_number_or_a_column(scene):
    with pytest.warns(LVRasterWarning, match=r"a \(3 of 4 pixels\)"):
        found = extract(scene, PLOTS.assign(x=X, y=Y), radius=30, xy="x,y", reference_crs=32633)
    assert (found.spectra[:, 0].tolist(), found.text("pixels")) == ([5, 49, 32], ["3", "5", "5"])
    sized = PLOTS.assign(radius_m=[5, 45, 0])
    assert extract(scene, sized, radius="radius_m", pixels=True).text("plot") == list("abbbbbbbbbc")
    with pytest.warns(LVRasterWarning, match="--radius radius_m"):
        extract(scene, sized)


@pytest.mark.parametrize(("crs", "size"), [(4326, 2e-4), (3857, 20), (2263, 30)])
def test_a_radius_is_in_metres_on_the_ground(tmp_path, crs, size):
    to_map = Transformer.from_crs(4326, crs, always_xy=True).transform
    grid = Affine.translation(*to_map(-74, 40.7)) @ Affine.scale(size, -size) @ Affine.translation(-20.3, -20.1)
    scene = write_geotiff(tmp_path / "a.tif", numbered(4, 41, 41).astype("f4"), NM[:4], grid, f"EPSG:{crs}")
    lon, lat = to_map(*(grid @ tuple(np.indices((41, 41))[::-1] + 0.5)), direction="INVERSE")
    distances = Geod(ellps="WGS84").inv(lon, lat, np.full_like(lon, -74), np.full_like(lon, 40.7))[2]
    found = first_band(scene, pd.DataFrame({"lon": [-74], "lat": [40.7]}), radius=101, pixels=True)
    assert found == (np.flatnonzero(distances <= 101) + 1).tolist()


@pytest.mark.parametrize(
    ("columns", "cause", "remedy"),
    [
        ({"lon": LAT, "lat": LON}, "swapped", {"xy": "lat,lon"}),
        ({"lon": -LON, "lat": LAT}, "Longitudes seem to have the wrong sign", None),
        ({"x": LON, "y": LAT}, "in degrees", {"reference_crs": "EPSG:4326"}),
        ({"x": LAT, "y": LON}, "swapped.*EPSG:4326", {"xy": "y,x", "reference_crs": "EPSG:4326"}),
        ({"lon": X, "lat": Y}, "--reference-crs EPSG:32633", {"reference_crs": "EPSG:32633"}),
    ],
)
def test_the_likely_slip_is_named_and_its_remedy_works(scene, columns, cause, remedy):
    with pytest.raises(LVRasterError, match=f"{cause}.*then 3 of them"), warnings.catch_warnings(action="ignore"):
        extract(scene, pd.DataFrame(columns))
    assert remedy is None or first_band(scene, pd.DataFrame(columns), **remedy) == FIRST_BAND


def test_no_slip_is_blamed_for_a_polygon_that_only_touches_the_scene(scene, tmp_path):
    shapes = [shapely.box(*(UTM @ (-9, 2)), *(UTM @ (0.3, 0))), shapely.Point(X[0], Y[0])]
    with pytest.warns(LVRasterWarning, match=r"left out: #1.$"):
        extract(scene, write_geojson(tmp_path / "p.geojson", shapes))


def test_one_swapped_plot_among_good_ones(scene):
    with pytest.warns(LVRasterWarning, match="left out: c. Latitude and longitude"):
        extract(scene, PLOTS.assign(lon=[*LON[:2], LAT[2]], lat=[*LAT[:2], LON[2]]))


@pytest.mark.parametrize(
    ("columns", "crs", "chosen"),
    [
        ({"scene_x": X + 30, "scene_y": Y, "Lon": LON, "Lat": LAT}, None, "Lon,Lat"),
        ({"lon": LON[0], "lat": LAT[0], "plot_lon": LON, "plot_lat": LAT}, None, "plot_lon,plot_lat"),
        ({"lon": LON.round(2), "lat": LAT.round(3), "Easting": X, "Northing": Y}, 32633, "Easting,Northing"),
    ],
)
def test_of_two_pairs_the_plots_own_is_used_and_named(scene, columns, crs, chosen):
    with pytest.warns(LVRasterWarning, match=f"placed by {chosen},"):
        found = extract(scene, pd.DataFrame(columns), reference_crs=crs)
    assert (found.spectra[:, 0].tolist(), found.numbers("scene_x").tolist()) == (FIRST_BAND, X.tolist())


def test_the_plots_own_spectra_stay_out_of_the_scenes(run, scene, table, tmp_path):
    write_csv(tmp_path / "leaves.csv", table[0][:3, 4:], NM[4:], lon=LON, lat=LAT)
    assert "own spectra" in run("extract", scene, "--reference", "leaves.csv", "-o", "t.csv").err
    assert read_table(tmp_path / "t.csv").wavelengths.tolist() == NM[:4].tolist()


def test_groups_that_share_a_pixel_count_as_one(scene):
    plots = pd.concat([PLOTS, PLOTS.iloc[[2, 1]]]).assign(tree=list("pqrsr"))
    with pytest.warns(LVRasterWarning, match="4 groups become 2"):
        assert measurements(extract(scene, plots), "v", group="tree").groups.tolist() == list("pqqqq")


def test_scenes_that_the_area_misses_and_a_products_other_files_are_passed_over(scene, tmp_path):
    values = numbered(4, 9, 11).astype("f4")
    write_geotiff(tmp_path / "far.tif", values, NM[:4], UTM @ Affine.translation(50, 0))
    write_geotiff(tmp_path / "scene_uncertainty.tif", values, NM[:4])
    area = (*(UTM @ (0, 9)), *(UTM @ (11, 0)))
    with pytest.warns(LVRasterWarning, match=r"uncertainty.tif \(holds no .* far.tif \(outside the area"):
        assert first_band(sorted(tmp_path.glob("*.tif")), PLOTS, area=area) == FIRST_BAND
    with pytest.raises(LVRasterError, match="area misses far"):
        extract(tmp_path / "far.tif", PLOTS, area=area)


def test_an_open_cube_takes_masks_too(scene):
    with pytest.warns(LVRasterWarning, match="masked pixels, and are left out: b"):
        assert first_band(open_scene(scene), PLOTS, mask=shapely.Point(X[1], Y[1]).buffer(20)) == [1, 32]


@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
def test_a_map_keeps_its_layers_names_and_warns_of_averaged_bounds(run, model, model_file, table, tmp_path, name):
    scene = write_geotiff(tmp_path / "a.tif", table[0][:99].T.reshape(-1, 9, 11), NM)
    run("predict", scene, "-m", model_file, "-o", name)
    PLOTS.to_csv(tmp_path / "p.csv", index=False)
    assert "do not average" in run("extract", name, "--reference", "p.csv", "-o", "t.csv").err
    expected = model.predict_interval(table[0][np.subtract(FIRST_BAND, 1)])
    for layer in LAYERS:
        np.testing.assert_allclose(pd.read_csv(tmp_path / "t.csv")[layer], getattr(expected, layer), rtol=1e-3)


@pytest.mark.parametrize("names", [("B8A", "B2", "B11", "B8"), ("red", "nir", "swir 1", "swir 2")])
def test_band_names_travel_from_a_scene_through_a_table(run, tmp_path, names):
    with rasterio.open(write_geotiff(tmp_path / "a.tif", numbered(4, 9, 11).astype("f4")), "r+") as dataset:
        dataset.descriptions = names
    PLOTS.to_csv(tmp_path / "p.csv", index=False)
    run("extract", "a.tif", "--reference", "p.csv", "-o", "t.csv")
    found = read_table(tmp_path / "t.csv")
    assert (found.bands.names, found.spectra[0].tolist()) == (names, [1, 100, 199, 298])


@pytest.mark.parametrize("west", [179.995, 240])
def test_a_reference_raster_in_the_other_turn_of_longitude(tmp_path, west):
    values, grid = numbered(4, 9, 11).astype("f4"), Affine(0.001, 0, west, 0, -0.001, -16)
    scene = write_geotiff(tmp_path / "a.tif", values, NM[:4], grid, "EPSG:4326")
    truth = write_geotiff(tmp_path / "r.tif", values[:1], None, Affine.translation(-360, 0) @ grid, "EPSG:4326")
    found = extract(scene, truth, target="v")
    assert sorted(found.numbers("v")) == list(range(1, 100))
    np.testing.assert_array_equal(found.numbers("v"), found.spectra[:, 0])
