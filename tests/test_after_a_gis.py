"""Maps that other programs have saved again, and polygons as people draw them."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely

from lvraster import LVRasterError, LVRasterWarning, extract, mosaic, open_scene, predict_scene, write_map, zonal_means
from lvraster.scenes.grid import parse_crs
from lvraster.scenes.shapes import reproject_shapes
from tests.builders import NM, ROOT, UTM, write_geojson, write_geotiff

WORLD = shapely.box(-180, -90, 180, 90)


def box(left, top, right, bottom):
    return shapely.box(*UTM @ (left, bottom), *UTM @ (right, top))


@pytest.fixture
def mapped(model, table, tmp_path):
    """The layers of a map of 12 × 20 pixels with no gaps."""
    scene = write_geotiff(tmp_path / "whole.tif", table[0].T.reshape(-1, 12, 20), NM)
    write_map(predict_scene(model, open_scene(scene)), tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as dataset:
        return dataset.read()


def saved_again(folder, values, *, tags=True, names=True, mask=None, **profile):
    with rasterio.open(folder / "map.tif") as old, rasterio.open(folder / "new.tif", "w", **old.meta | profile) as new:
        new.write(values)
        new.update_tags(**old.tags() if tags else {})
        new.descriptions = old.descriptions if names else [""] * 5
        if mask is not None:
            new.write_mask(mask)
    return folder / "new.tif"


def means(layers, shapes, model, crs=32633):
    return zonal_means(layers, pd.DataFrame({"geometry": shapes}), model, zones_crs=crs)


@pytest.mark.parametrize(
    ("fill", "nodata", "is_masked"),
    [(0, None, False), (0, 0, False), (0, None, True), (-9999, -9999, False), (-9999, None, False), (7, None, True)],
)
def test_what_a_clip_has_filled_is_empty_and_a_bound_of_zero_is_not(mapped, model, tmp_path, fill, nodata, is_masked):
    mapped[1, :4], mapped[:2, 0, 0], mapped[:, :, 10:] = 0, 0, fill
    mask = np.broadcast_to(np.arange(20) < 10, (12, 20)) if is_masked else None
    path = saved_again(tmp_path, mapped, nodata=nodata, mask=mask)
    row = means(path, [box(0, 0, 20, 12)], model).iloc[0]
    np.testing.assert_allclose(
        row[["pixels", "map_mean", "lower"]].tolist(), [120, *mapped[:2, :, :10].mean(axis=(1, 2))], 1e-5
    )
    assert int(mosaic([path]).prediction.count()) == 120


def test_lost_names_and_lost_tags_are_named(mapped, model, tmp_path):
    with pytest.warns(LVRasterWarning, match="without its bands' names"):
        found = means(saved_again(tmp_path, mapped, names=False), [box(0, 0, 20, 12)], model)
    assert found["map_mean"][0] == pytest.approx(mapped[0].mean())
    with pytest.raises(LVRasterError, match="saved it without its metadata"):
        means(saved_again(tmp_path, mapped, tags=False), [box(0, 0, 20, 12)], model)


def test_a_map_of_release_0_2_opens_with_its_mask():
    path = ROOT / "tests" / "fixtures" / "release_0_2" / "map.tif"
    with rasterio.open(path) as dataset:
        assert dataset.files[1].endswith(".msk")
        layers = dataset.read()
    assert np.nanmax(layers[4]) > 1
    np.testing.assert_array_equal(mosaic([path]).upper, layers[2])


@pytest.mark.parametrize("crs", [32633, 4326, 3857])
@pytest.mark.parametrize(("holes", "area"), [([(9, 4, 18, 9)], 85), ([(3, 3, 9, 9), (5, 5, 11, 11)], 44)])
def test_invalid_holes_are_mended_alike_for_zones_plots_masks_and_areas(mapped, model, tmp_path, holes, area, crs):
    drawn = shapely.Polygon(box(2, 2, 12, 12).exterior, [box(*hole).exterior for hole in holes])
    shapes = reproject_shapes(np.array([drawn]), parse_crs(32633), parse_crs(crs))
    file, scene = write_geojson(tmp_path / "a.geojson", shapes, crs), tmp_path / "whole.tif"
    with pytest.warns(LVRasterWarning, match="Mended the zones"):
        assert zonal_means(tmp_path / "map.tif", file, model)["pixels"][0] == pytest.approx(area, abs=0.01)
    assert extract(scene, file).numbers("pixels").tolist() == [area]
    assert [int(open_scene(scene, **{use: file})[0].count()) for use in ("area", "mask")] == [area, 240 - area]


@pytest.mark.parametrize(("shape", "crs"), [(WORLD, 4326), (shapely.box(-2e7, -2e7, 2e7, 2e7), 3857)])
def test_the_whole_world_holds_every_pixel(mapped, model, tmp_path, shape, crs):
    row = means(tmp_path / "map.tif", [shape], model, crs).iloc[0]
    np.testing.assert_allclose(row[["pixels", "map_mean", "mapped_share"]].tolist(), [240, mapped[0].mean(), 0], 1e-5)
    assert int(open_scene(tmp_path / "whole.tif", area=shape, area_crs=crs)[0].count()) == 240


def test_metres_that_claim_to_be_degrees_are_refused(mapped, model, tmp_path):
    (path := tmp_path / "a.geojson").write_text(shapely.to_geojson(box(2, 2, 12, 12)))
    with pytest.raises(LVRasterError, match=r"should be in degrees.*--zones-crs"):
        zonal_means(tmp_path / "map.tif", path, model)
    with pytest.raises(LVRasterError, match=r"should be in degrees.*--area-crs"):
        open_scene(tmp_path / "whole.tif", area=path)
    assert zonal_means(tmp_path / "map.tif", path, model, zones_crs=32633)["pixels"][0] == 100


@pytest.mark.parametrize("suffix", [".csv", ".gpkg", ".geojson"])
def test_attributes_come_out_as_they_went_in(run, mapped, model_file, tmp_path, suffix):
    given = {
        "id64": [2**60 + 1, None],
        "code": ["007", "1e3"],
        "day": ["2024/05/01", "2024/05/02"],
        "name": ["é", " a "],
    }
    given |= {"NAME": ["B", "C"], "share": [1 / 3, 1e-20]}
    write_geojson(tmp_path / "z.geojson", [box(0, 0, 5, 5)] * 2, **given)
    run("zonal", "map.tif", "--zones", "z.geojson", "-m", model_file, "-o", f"out{suffix}")
    if suffix == ".csv":
        found = pd.read_csv("out.csv", dtype=str, keep_default_na=False).iloc[:, :6].to_dict("list")
        given = {name: ["" if cell is None else str(cell) for cell in cells] for name, cells in given.items()}
    elif suffix == ".geojson":
        features = json.loads((tmp_path / "out.geojson").read_bytes())["features"]
        found = {name: [feature["properties"][name] for feature in features] for name in given}
    else:
        with closing(sqlite3.connect("out.gpkg")) as file:
            rows = file.execute("SELECT id64, code, day, name, NAME_2, share FROM out").fetchall()
        found = dict(zip(given, map(list, zip(*rows, strict=True)), strict=True))
    assert found == given


@pytest.mark.parametrize(
    ("name", "encoding", "stated"),
    [("Cœur – Süd", "CP1252", None), ("Cœur – Süd", "UTF-8", None), ("Поле", "CP1251", "cp1251")],
)
def test_a_shapefile_that_names_no_encoding(mapped, model, tmp_path, name, encoding, stated):
    options = {"geometry_type": "Polygon", "crs": "EPSG:32633", "encoding": encoding}
    pyogrio.raw.write(
        tmp_path / "z.shp", shapely.to_wkb([box(0, 0, 5, 5)]), [np.array([name], object)], ["n"], **options
    )
    (tmp_path / "z.cpg").unlink()
    assert zonal_means(tmp_path / "map.tif", tmp_path / "z.shp", model, encoding=stated)["n"][0] == name


@pytest.mark.parametrize("part", [".shp", ".shx", ".dbf"])
def test_a_shapefile_that_is_cut_short_is_refused(mapped, tmp_path, part):
    points = shapely.to_wkb(shapely.points([UTM @ (n + 0.5, 0.5) for n in range(20)]))
    pyogrio.raw.write(tmp_path / "p.shp", points, [np.arange(20.0)], ["v"], geometry_type="Point", crs="EPSG:32633")
    (tmp_path / f"p{part}").write_bytes((tmp_path / f"p{part}").read_bytes()[:-30])
    with pytest.raises(LVRasterError, match=rf"p\{part} is damaged or incomplete: it is cut short"):
        extract(tmp_path / "whole.tif", tmp_path / "p.shp")
