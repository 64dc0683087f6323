"""One cube means one thing, by whatever route it comes. Other programs write all of these files."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import CRS

from lvraster import LVIntervalRegressor, LVRasterError, LVRasterWarning, open_scene, predict_scene, write_map
from lvraster.spectra.bands import Bands
from tests.builders import NM, ROTATED, UTM, expected_map, numbered, read_map, write_envi, write_geotiff

pytestmark = [
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
    pytest.mark.filterwarnings("ignore:The data type .* does not have a Zarr V3"),
]
GAIN, OFFSET, FILL = 1e-4, -0.1, -999


def packed(values):
    return np.where(np.isnan(values), FILL, np.round((values - OFFSET) / GAIN)).astype("i2")


def packed_geotiff(path, values, transform=UTM):
    with rasterio.open(write_geotiff(path, packed(values), NM, transform, nodata=FILL), "r+") as dataset:
        dataset.scales, dataset.offsets = [GAIN] * NM.size, [OFFSET] * NM.size
    return path


def saved(data, path, **options):
    (data.to_zarr if path.suffix == ".zarr" else data.to_netcdf)(path, **options)
    return path


def with_others(cube):
    return xr.Dataset({"uncertainty": cube.copy(data=cube.values[::-1]), "reflectance": cube})


ROUTES = {
    "DataArray": lambda cube, at: cube,
    "Dataset": lambda cube, at: with_others(cube),
    "NetCDF-4": lambda cube, at: open_scene(saved(cube, at / "a.nc", engine="netcdf4")),
    "deflated": lambda cube, at: open_scene(
        saved(cube, at / "a.nc", encoding={"reflectance": cube.encoding | {"zlib": True}})
    ),
    "NetCDF-3": lambda cube, at: open_scene(saved(cube, at / "a.nc", format="NETCDF3_64BIT")),
    "group": lambda cube, at: open_scene(saved(cube, at / "a.nc", group="site/day")),
    "one of several": lambda cube, at: open_scene(saved(with_others(cube), at / "a.nc")),
    "GDAL name": lambda cube, at: open_scene(f'NETCDF:"{saved(with_others(cube), at / "a.nc")}":reflectance'),
    "Zarr 2": lambda cube, at: open_scene(saved(cube, at / "a.zarr", zarr_format=2)),
    "Zarr 3": lambda cube, at: open_scene(saved(cube, at / "a.zarr", zarr_format=3)),
    "Zarr's array": lambda cube, at: open_scene(saved(with_others(cube), at / "a.zarr") / "reflectance"),
    "reopened": lambda cube, at: xr.load_dataset(saved(cube, at / "a.nc")),
    "reopened variable": lambda cube, at: xr.load_dataset(saved(cube, at / "a.nc"), decode_coords="all").reflectance,
    "undecoded": lambda cube, at: xr.load_dataset(saved(cube, at / "a.nc"), mask_and_scale=False),
}
cuts = st.builds(slice, st.integers(0, 9), st.integers(15, 30), st.integers(1, 3))


@pytest.mark.parametrize("route", ROUTES)
@settings(max_examples=5)
@given(
    transform=st.sampled_from([UTM, ROTATED]),
    order=st.permutations(["band", "y", "x"]),
    is_packed=st.booleans(),
    is_dated=st.booleans(),
    is_flipped=st.booleans(),
    rows=cuts,
    columns=cuts,
)
def test_every_route_gives_one_map(
    model, values, route, transform, order, is_packed, is_dated, is_flipped, rows, columns
):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with rioxarray.open_rasterio(
            packed_geotiff(folder / "s.tif", values, transform), mask_and_scale=not is_packed
        ) as whole:
            cube = whole.load().rename("reflectance").assign_coords(wavelength=("band", NM))
        cube.encoding = {"grid_mapping": "spatial_ref"}
        flip = slice(None, None, -1 if is_flipped else 1)
        cube = cube.isel(y=rows, x=columns).isel(y=flip).transpose(*order)
        write_map(
            predict_scene(model, ROUTES[route](cube.expand_dims(time=[7]) if is_dated else cube, folder)),
            folder / "m.tif",
        )
        found, found_transform, crs = read_map(folder / "m.tif")
    truth = np.where(np.isnan(values), np.nan, packed(values) * GAIN + OFFSET)
    np.testing.assert_allclose(found, expected_map(model, truth[:, rows, columns][:, flip]), rtol=1e-3, atol=1e-2)
    centres = np.mgrid[:30, :22][::-1, rows, columns][:, flip] + 0.5
    places = found_transform @ tuple(np.indices(found.shape[1:])[::-1] + 0.5)
    np.testing.assert_allclose(places, transform @ tuple(centres), rtol=0, atol=1e-3)
    assert crs == "EPSG:32633"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.nc", {"driver": "netCDF"}),
        ("a.nc", {"driver": "netCDF", "format": "NC4C", "compress": "deflate"}),
        ("a.img", {"driver": "ENVI"}),
        ("a.vrt", {"driver": "VRT"}),
    ],
)
def test_what_gdal_saves_is_the_same_cube(values, tmp_path, name, options):
    source = packed_geotiff(tmp_path / "source.tif", values)
    rasterio.shutil.copy(source, tmp_path / name, **options)
    cube = open_scene(tmp_path / name)
    np.testing.assert_allclose(cube, values, atol=GAIN)
    np.testing.assert_allclose(cube[:, 3:9, 2:5], values[:, 3:9, 2:5], atol=GAIN)
    assert (cube.wavelength.values.tolist(), cube.rio.transform(), cube.rio.crs) == (NM.tolist(), UTM, "EPSG:32633")


@pytest.mark.parametrize("single", ["YES", "NO"])
def test_gdals_zarr(tmp_path, single):
    source = write_geotiff(tmp_path / "a.tif", numbered(12).astype("f4"))
    rasterio.shutil.copy(source, tmp_path / "a.zarr", driver="Zarr", single_array=single)
    for name in (tmp_path / "a.zarr", f'ZARR:"{tmp_path / "a.zarr"}"'):
        cube = open_scene(name)
        np.testing.assert_array_equal(cube, numbered(12))
        assert (cube.rio.transform(), cube.rio.crs) == (UTM, "EPSG:32633")


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}, {"band_as_variable": True}])
def test_a_scale_applies_once_however_rioxarray_opens_the_file(model, values, tmp_path, options):
    cube = rioxarray.open_rasterio(packed_geotiff(tmp_path / "a.tif", values), **options)
    np.testing.assert_allclose(predict_scene(model, cube).prediction, expected_map(model, values)[0], atol=0.2)


def test_a_scale_that_the_user_applies_too_is_not_applied_twice(model, values, tmp_path):
    cube = rioxarray.open_rasterio(packed_geotiff(tmp_path / "a.tif", values), masked=True)
    for data, options in (((cube * GAIN + OFFSET).assign_attrs(cube.attrs), {}), (cube, {"input_scale": GAIN})):
        with pytest.warns(LVRasterWarning, match="already"):
            found = predict_scene(model, data, **options)
        np.testing.assert_allclose(found.prediction, expected_map(model, values)[0], atol=0.2)


@pytest.mark.filterwarnings("ignore:(Scales|Offsets) differ")
def test_each_bands_own_scale_and_name_follow_it_through_a_slice(model, values, tmp_path):
    gains = np.linspace(1, 2, NM.size)
    with rasterio.open(write_geotiff(tmp_path / "a.tif", values / gains[:, None, None]), "r+") as dataset:
        dataset.scales, dataset.descriptions = gains.tolist(), [f"{nm} nm" for nm in NM]
    found = predict_scene(model, rioxarray.open_rasterio(tmp_path / "a.tif")[::-1])
    np.testing.assert_allclose(found.prediction, expected_map(model, values)[0], atol=1e-2)


def test_wavelengths_that_rioxarray_leaves_in_the_file_are_found(model, scene, values):
    layers = predict_scene(model, rioxarray.open_rasterio(scene)[::-1])
    np.testing.assert_allclose(layers.prediction, expected_map(model, values)[0], rtol=1e-6)


def test_an_envi_scale_factor_survives_rioxarray(model, values, tmp_path):
    numbers = np.nan_to_num(values * 1e4, nan=-9999).round()
    path = write_envi(tmp_path / "a.img", numbers, NM, "bsq", "<i2", reflectance_scale_factor=10000)
    cube = rioxarray.open_rasterio(path)
    cube.rio.to_raster(tmp_path / "numbers.tif")
    (cube.where(cube > -9999) / 1e4).assign_attrs(cube.attrs).rio.to_raster(tmp_path / "scaled.tif")
    for data in (cube, open_scene(tmp_path / "numbers.tif"), open_scene(tmp_path / "scaled.tif")):
        np.testing.assert_allclose(predict_scene(model, data).prediction, expected_map(model, values)[0], atol=0.2)


def test_a_geotiff_that_rioxarray_saved_has_its_first_bands_tags_as_its_own(tmp_path):
    with rasterio.open(write_geotiff(tmp_path / "a.tif", numbered().astype("f4"), NM[:4]), "r+") as dataset:
        for band, nm in enumerate(NM[:4], 1):
            dataset.update_tags(band, bbl=1, fwhm=8)
            dataset.set_band_description(band, f"band {band} ({nm} Nanometers)")
    rioxarray.open_rasterio(tmp_path / "a.tif")[:, :, 2:].rio.to_raster(tmp_path / "crop.tif")
    assert open_scene(tmp_path / "crop.tif").wavelength.values.tolist() == NM[:4].tolist()


def test_the_potsdam_scene_as_rioxarray_saves_it(reference_data, tmp_path):
    source = reference_data / "enmap_potsdam" / "potsdam.tif"
    rioxarray.open_rasterio(source)[:, :40, :50].rio.to_raster(tmp_path / "crop.tif")
    crop, whole = open_scene(tmp_path / "crop.tif"), open_scene(source)
    np.testing.assert_allclose(crop.wavelength, whole.wavelength, atol=0.05)
    np.testing.assert_array_equal(crop[whole.good.values], whole[whole.good.values, :40, :50])


def test_unsigned_numbers_in_netcdf3(tmp_path):
    numbers = (numbered() * 1000).astype("u2")
    attributes = {"_Unsigned": "true", "_FillValue": np.uint16(60_000).view("i2"), "scale_factor": 1e-5}
    xr.DataArray(numbers.view("i2"), dims=("band", "y", "x"), attrs=attributes).to_netcdf(
        tmp_path / "a.nc", engine="scipy"
    )
    np.testing.assert_allclose(open_scene(tmp_path / "a.nc"), np.where(numbers == 60_000, np.nan, numbers / 1e5), 1e-6)


def test_other_names_for_the_axes_and_a_crs_in_cf_terms(tmp_path):
    mapping = {key: value for key, value in CRS(32633).to_cf().items() if key != "crs_wkt"}
    coordinates = {
        "east": ("i", (UTM.c + 30 * np.arange(0.5, 5)).astype("f4"), {"standard_name": "projection_x_coordinate"}),
        "north": ("j", (UTM.f - 30 * np.arange(0.5, 3)).astype("f4"), {"axis": "Y"}),
        "Wavelength": ("k", NM[:4] / 1000, {"units": "um"}),
        "projection": ((), 0, mapping),
    }
    cube = open_scene(saved(xr.DataArray(numbered().T, coordinates, ("i", "j", "k")), tmp_path / "a.nc"))
    np.testing.assert_array_equal(cube, numbered())
    assert (cube.wavelength.values.tolist(), cube.rio.transform(), cube.rio.crs) == (NM[:4].tolist(), UTM, "EPSG:32633")


def test_bands_as_variables_that_their_wavelengths_name(model, values):
    cube = xr.DataArray(values, {"band": NM}, ("band", "y", "x"))[::-1].to_dataset("band")
    np.testing.assert_allclose(predict_scene(model, cube).prediction, expected_map(model, values)[0], rtol=1e-6)


def test_other_numbers_along_the_bands_are_no_wavelengths(model, values):
    cube = xr.DataArray(values, {"irradiance": ("band", NM[::-1])}, ("band", "y", "x"))
    assert predict_scene(model, cube).attrs["band_matching"] == "position"


def test_latitude_and_longitude_need_no_crs(model, values):
    axes = {"wavelength": NM, "lat": 52 - np.arange(30) / 100, "lon": 13 + np.arange(22) / 100}
    assert predict_scene(model, xr.DataArray(values, axes, tuple(axes))).rio.crs == "EPSG:4326"


@pytest.mark.parametrize(("name", "attributes"), [("wavelength", {"units": "cm^-1"}), ("wavenumber", {})])
def test_wavenumbers_are_converted(tmp_path, name, attributes):
    cube = xr.DataArray(numbered(), {name: (name, [10_000, 8000, 5000, 4000], attributes)}, (name, "y", "x"))
    assert open_scene(saved(cube, tmp_path / "a.nc")).wavelength.values.tolist() == [1000, 1250, 2000, 2500]


def test_bands_are_matched_by_name_by_every_route(table, values, tmp_path):
    names, chosen, order = np.array(["B2", "B4", "B8", "B8A", "B11"]), [3, 12, 20, 23, 53], [4, 2, 0, 3, 1]
    fitted = LVIntervalRegressor("pls", n_components=3).fit(table[0][:, chosen], table[1])
    model = replace(fitted.model_, input=replace(fitted.model_.input, bands=Bands.of(5, names=names)))
    shuffled = values[chosen][order]
    with rasterio.open(write_geotiff(tmp_path / "a.tif", shuffled), "r+") as dataset:
        dataset.descriptions = names[order].tolist()
    array = xr.DataArray(shuffled, {"band": names[order]}, ("band", "y", "x"))
    routes = [
        open_scene(tmp_path / "a.tif"),
        rioxarray.open_rasterio(tmp_path / "a.tif"),
        open_scene(write_envi(tmp_path / "b.img", shuffled, band_names="{" + ",".join(names[order]) + "}")),
        array,
        array.to_dataset("band"),
        open_scene(saved(array, tmp_path / "a.nc", engine="scipy")),
        open_scene(saved(array.to_dataset("band"), tmp_path / "a.zarr")),
    ]
    for cube in routes:
        np.testing.assert_allclose(predict_scene(model, cube).prediction, expected_map(model, values[chosen])[0], 1e-5)


@pytest.mark.parametrize("transform", [UTM, ROTATED])
def test_a_variable_that_xarray_parted_from_its_grid_mapping(model, values, tmp_path, transform):
    path = saved(open_scene(write_geotiff(tmp_path / "a.tif", values, NM, transform)), tmp_path / "a.nc")
    cube = xr.load_dataset(path).reflectance[:, 4:, 3:]
    for data in (cube, cube.rio.write_crs(32633)):
        layers = predict_scene(model, data)
        assert layers.rio.transform().almost_equals(transform @ Affine.translation(3, 4))
        assert layers.rio.crs == "EPSG:32633"
    path.unlink()
    with pytest.warns(LVRasterWarning, match="decode_coords='all'"):
        predict_scene(model, cube)


def test_each_step_of_time_is_mapped(model, scene, values, tmp_path):
    cube, days = open_scene(scene), np.array(["2024-05-01", "2024-06-01"], "datetime64[ns]")
    series = xr.concat([cube, cube * 0.9], "time").assign_coords(time=days).transpose("y", "time", "x", "band")
    layers = predict_scene(model, series)
    assert layers.prediction.dims == ("time", "y", "x")
    np.testing.assert_array_equal(layers.time, days)
    np.testing.assert_allclose(layers.upper, [expected_map(model, values * f)[2] for f in (1, 0.9)], rtol=1e-5)
    with pytest.raises(LVRasterError, match=r"isel\(time=0\)"):
        write_map(layers, tmp_path / "m.tif")
    write_map(layers.isel(time=[1]), tmp_path / "m.tif")
    np.testing.assert_array_equal(read_map(tmp_path / "m.tif")[0][2], layers.upper[1])
    with pytest.raises(LVRasterError, match="2 steps of time"):
        open_scene(saved(series, tmp_path / "a.nc"))


def test_the_choice_among_cubes_is_the_users(tmp_path):
    cube = xr.DataArray(numbered(), dims=("band", "y", "x"))
    with pytest.raises(LVRasterError, match="may, june") as refusal:
        open_scene(saved(xr.Dataset({"may": cube, "june": cube + 1}), tmp_path / "a.nc"))
    advised = str(refusal.value).partition(" as ")[2].replace("NAME.", "june")
    np.testing.assert_array_equal(open_scene(advised), numbered() + 1)


@pytest.mark.parametrize("what", ["layers", "one layer", "slice"])
def test_rioxarray_reprojects_a_rotated_grid_whole_and_in_place(model, values, tmp_path, what):
    coarse = values[:, 8:20, 6:16]
    cube = open_scene(write_geotiff(tmp_path / "a.tif", coarse.repeat(5, 1).repeat(5, 2), NM, ROTATED))
    first = 2 if what == "slice" else 0
    if what == "slice":
        moved = predict_scene(model, cube[:, 10:, 10:].rio.reproject(32633)).prediction
    else:
        layers = predict_scene(model, cube)
        moved = layers.rio.reproject(32633).prediction if what == "layers" else layers.prediction.rio.reproject(32633)
    x, y = (xr.DataArray(axis) for axis in ROTATED @ tuple(np.mgrid[first:12, first:10][::-1] * 5 + 2.5))
    found = moved.sel(x=x, y=y, method="nearest", tolerance=6)
    np.testing.assert_allclose(found, expected_map(model, coarse)[0, first:, first:], rtol=1e-6)


def test_a_reprojection_that_rioxarray_mishandled_is_pointed_out(model, values, tmp_path):
    cube = open_scene(write_geotiff(tmp_path / "a.tif", values, NM, ROTATED))
    plain = xr.DataArray(cube.data, cube.coords, cube.dims, attrs=cube.attrs)
    with pytest.warns(LVRasterWarning, match="north_up=True"):
        predict_scene(model, plain[:, 5:].rio.reproject(32633))


def test_a_geotiff_without_its_flags_file_is_written_with_what_its_layers_tell(model, scene, tmp_path):
    layers = predict_scene(model, open_scene(scene))
    write_map(layers, tmp_path / "m.tif")
    (tmp_path / "m_flags.tif").unlink()
    with pytest.warns(LVRasterWarning, match="flags file was not found"):
        write_map(rioxarray.open_rasterio(tmp_path / "m.tif"), tmp_path / "again.tif")
    np.testing.assert_array_equal(read_map(tmp_path / "again_flags.tif")[0][0], layers["flags"] & 9)
    with pytest.raises(LVRasterError, match="A map needs"):
        write_map(open_scene(scene), tmp_path / "cube.tif")


REOPENERS = {
    "xarray": ("m.nc", xr.open_dataset),
    "xarray, all coordinates": ("m.nc", lambda path: xr.open_dataset(path, decode_coords="all", chunks={})),
    "rioxarray, NetCDF": ("m.nc", rioxarray.open_rasterio),
    "rioxarray": ("m.tif", rioxarray.open_rasterio),
    "rioxarray, masked": ("m.tif", lambda path: rioxarray.open_rasterio(path, masked=True, chunks=True)),
    "bands as variables": ("m.tif", lambda path: rioxarray.open_rasterio(path, band_as_variable=True)),
    "xarray, GeoTIFF": ("m.tif", lambda path: xr.open_dataset(path, engine="rasterio")),
}


@pytest.mark.parametrize("reopener", REOPENERS)
@pytest.mark.parametrize("transform", [UTM, ROTATED], ids=["north-up", "rotated"])
def test_a_reopened_map_is_written_again(model, values, tmp_path, reopener, transform):
    name, reopen = REOPENERS[reopener]
    layers = predict_scene(model, open_scene(write_geotiff(tmp_path / "a.tif", values, NM, transform), min_ndvi=0.5))
    write_map(layers, tmp_path / name)
    with reopen(tmp_path / name) as reopened:
        for output in ("again.nc", "again.tif"):
            write_map(reopened.isel(y=slice(4, None), x=slice(3, None)), tmp_path / output)
            found, found_transform, crs = read_map(tmp_path / output)
            np.testing.assert_array_equal(found, layers.drop_vars("flags").to_array()[:, 4:, 3:])
            assert (found_transform.almost_equals(transform @ Affine.translation(3, 4)), crs) == (True, "EPSG:32633")
    np.testing.assert_array_equal(read_map(tmp_path / "again_flags.tif")[0][0], layers["flags"][4:, 3:])
    with rasterio.open(tmp_path / "again.tif") as dataset:
        assert (dataset.tags()["promise"], dataset.units[0]) == (model.promise, "g/m2")
        assert dataset.tags().keys() - {"AREA_OR_POINT", "OVR_RESAMPLING_ALG"} == layers.attrs.keys()
