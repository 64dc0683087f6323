"""Readers of the self-describing formats, on simulated files."""

import pickle
import shutil
import zipfile

import h5netcdf
import h5py
import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import Transformer
from rasterio.crs import CRS

from lvraster import LVRasterError, open_scene
from lvraster.sensors.opening import SceneOptions, read_scene
from sample_scenes import products
from tests.builders import NM, ROTATED, UTM, numbered, write_emit, write_enmap, write_geotiff


@pytest.fixture
def prisma(land, tmp_path):
    return products.write_prisma(land, tmp_path / "PRS_L2D_STD.he5")


def test_prisma_joins_its_detectors(prisma):
    with h5py.File(prisma, "r+") as file:
        fields = file["HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields"]
        fields["VNIR_Cube"][5, 65, 9], fields["SWIR_Cube"][5, 0, 9] = 65535, 13107
        fields["SWIR_PIXEL_L2_ERR_MATRIX"][5, :2, 9] = 0, 1
        fields["SWIR_Cube"][6, :, 9] = 0
    cube = open_scene(prisma)
    assert np.all(np.diff(cube.wavelength) > 0)
    assert cube.shape == (59 + 171, 30, 22)
    assert (cube.rio.transform(), cube.rio.crs) == (products.PRISMA_TRANSFORM, products.PRISMA_CRS)
    np.testing.assert_allclose(cube[[0, -2, -1], 5, 9], [0.71, np.nan, 0.2], rtol=1e-6)
    assert np.isnan(cube[:, 0, 0]).all()
    assert np.isnan(cube[:, 6, 9]).values.tolist() == [False] * 59 + [True] * 171


@pytest.mark.parametrize("packing", [zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED])
def test_prisma_in_its_zip_travels_as_a_path(prisma, packing):
    with zipfile.ZipFile(prisma.with_suffix(".zip"), "w", packing) as archive:
        archive.write(prisma, f"folder/{prisma.name}")
    np.testing.assert_array_equal(open_scene(prisma.with_suffix(".zip")), open_scene(prisma))
    travelled = pickle.dumps(read_scene(prisma.with_suffix(".zip"), SceneOptions()))
    assert len(travelled) < 20_000
    np.testing.assert_array_equal(pickle.loads(travelled).read(slice(3, 5), slice(0, 22)), open_scene(prisma)[:, 3:5])


def test_prisma_l2c_pixels_land_where_their_coordinates_say(land, prisma, tmp_path):
    path = products.write_prisma(land, tmp_path / "l2c.he5", "2C")
    row, column = np.mgrid[:30, :22] * 30.0
    x, y = 650_000 - 0.98 * column - 0.2 * row, 4_970_000 + 0.2 * column - 0.98 * row
    with h5py.File(path, "r+") as file:
        fields = file.create_group("HDFEOS/SWATHS/PRS_L2C_HCO/Geolocation Fields")
        fields["Longitude"], fields["Latitude"] = Transformer.from_crs(32632, 4326, always_xy=True).transform(x, y)
    cube, sensor = open_scene(path), open_scene(prisma).values
    assert (cube.rio.crs, cube.rio.resolution()) == ("EPSG:32632", (30, -30))
    mapped, inside = cube.values, 0
    for i, j in np.ndindex(cube.shape[1:]):
        distance = np.hypot(x - cube.x.values[j], y - cube.y.values[i])
        if distance.min() < 21.3:
            np.testing.assert_array_equal(mapped[:, i, j], sensor.reshape(230, -1)[:, distance.argmin()])
            inside += 1
        elif distance.min() > 30:
            assert np.isnan(mapped[:, i, j]).all()
    assert inside >= 660


def test_prisma_refusals(land, prisma, tmp_path):
    for level in ("1", "2B"):
        with pytest.raises(LVRasterError, match="holds radiance"):
            open_scene(products.write_prisma(land, tmp_path / "other.he5", level))
    with pytest.raises(LVRasterError, match="cannot be placed"):
        open_scene(products.write_prisma(land, tmp_path / "other.he5", attributes=products.prisma_attributes((22, 30))))
    zipped = shutil.make_archive(tmp_path / "cut", "zip", tmp_path, prisma.name)
    for path in (prisma, tmp_path / zipped):
        path.write_bytes(path.read_bytes()[:-2000])
        with pytest.raises(LVRasterError, match="damaged"):
            open_scene(path)


@pytest.mark.parametrize("fill", [0, -9999])
def test_emit_follows_its_lookup_table_and_cloud_mask(tmp_path, fill):
    rows, columns = np.array([[2, -1, 0], [1, 1, 0]]), np.array([[4, -1, 0], [2, 3, 1]])
    path = write_emit(tmp_path / "EMIT_L2A_RFL_001.nc", "reflectance", numbered(), rows, columns, fill)
    mask = np.zeros((8, 3, 5))
    mask[5:7], mask[2, 0, 0], mask[4, 1, 3] = 0.3, 1, 1
    write_emit(tmp_path / "EMIT_L2A_MASK_001.nc", "mask", mask, rows, columns, fill)
    cube = open_scene(path, mask_clouds=True)
    np.testing.assert_array_equal(cube[0], [[15, np.nan, 1], [8, np.nan, 2]])
    assert cube.masked.values.tolist() == [[False, False, False], [False, True, False]]
    assert cube.rio.crs == "EPSG:4326"
    assert cube.rio.transform().to_gdal() == pytest.approx((61, 0.0005, 0, 36, 0, -0.0005))
    with pytest.raises(LVRasterError, match="holds radiance"):
        open_scene(write_emit(tmp_path / "rad.nc", "radiance", numbered(), rows, columns))


@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"chunks": (3, 2, 2)},
        *(
            {"chunks": (3, 2, 2), "compression": "gzip", **more}
            for more in ({}, {"shuffle": True}, {"fletcher32": True})
        ),
    ],
)
def test_aviris_netcdf_in_every_storage(tmp_path, storage):
    with h5netcdf.File(tmp_path / "AV3_RFL_ORT.nc", "w") as file:
        file.dimensions = {"wavelength": 4, "northing": 3, "easting": 5}
        # The coordinates are those of a subset that starts two columns in.
        file.create_variable("easting", ("easting",), data=UTM.c + 30 * np.arange(2.5, 7))
        file.create_variable("northing", ("northing",), data=UTM.f - 30 * np.arange(0.5, 3))
        mapping = file.create_variable("transverse_mercator", (), "i4").attrs
        mapping["spatial_ref"], mapping["GeoTransform"] = (
            CRS.from_epsg(32633).to_wkt(),
            " ".join(map(str, UTM.to_gdal())),
        )
        file.create_variable("reflectance/wavelength", ("wavelength",), data=NM[:4])
        file.create_variable(
            "reflectance/reflectance", tuple(file.dimensions), "f4", numbered(), fillvalue=8, **storage
        )
    cube, expected = open_scene(tmp_path / "AV3_RFL_ORT.nc"), np.where(numbered() == 8, np.nan, numbered())
    np.testing.assert_array_equal(cube, expected)
    np.testing.assert_array_equal(cube[:, 1:, 1:4], expected[:, 1:, 1:4])
    assert (cube.rio.transform().c, cube.rio.transform().f, cube.rio.crs) == (UTM.c + 60, UTM.f, "EPSG:32633")


def test_neon(tmp_path):
    with h5py.File(tmp_path / "neon.h5", "w") as file:
        group = file.create_group("HARV/Reflectance")
        group.attrs["Band_Window_1_Nanometers"] = [430, 450]
        cube = group.create_dataset(
            "Reflectance_Data", data=numbered().transpose(1, 2, 0), dtype="i2", compression="gzip"
        )
        cube.attrs.update({"Scale_Factor": 10000.0, "Data_Ignore_Value": -9999.0, "Interleave": "BSQ"})
        group["Metadata/Spectral_Data/Wavelength"] = NM[:4]
        group["Metadata/Coordinate_System/EPSG Code"] = b"32618"
        group["Metadata/Coordinate_System/Map_Info"] = (
            b"UTM, 1.0, 1.0, 726000.0, 4700000.0, 1.0, 1.0, 18, North, WGS-84"
        )
    cube = open_scene(tmp_path / "neon.h5")
    np.testing.assert_allclose(cube[:, 2, 4], [0.0015, np.nan, 0.0045, 0.006], rtol=1e-6)
    assert (cube.rio.bounds(), cube.rio.crs) == ((726000, 4699997, 726005, 4700000), "EPSG:32618")


def test_enmap_by_any_of_its_names(tmp_path):
    clouds = numbered()[0] > 12
    folder = write_enmap(tmp_path / "product", numbered(), [900, 950, 920, 990], clouds)
    zipped = shutil.make_archive(folder, "zip", tmp_path, "product")
    for name in (folder, zipped, *folder.glob("*IMAGE.TIF"), *folder.glob("*.XML")):
        cube = open_scene(name, mask_clouds=True)
        np.testing.assert_allclose(cube, np.where(clouds, np.nan, numbered() / 1e4), rtol=1e-6)
        np.testing.assert_array_equal(cube.masked, clouds)
        assert cube.wavelength.values.tolist() == [900, 950, 920, 990]
    with pytest.raises(LVRasterError, match="holds radiance"):
        open_scene(write_enmap(tmp_path / "l1", numbered(), NM[:4], clouds, "L1C"))


@pytest.mark.parametrize("place", ["tags", "list", "description", "imagery", "sidecar"])
def test_geotiff_wavelengths_wherever_they_are(tmp_path, place):
    path = write_geotiff(tmp_path / "a.tif", numbered().astype("i2"), nodata=8)
    with rasterio.open(path, "r+") as dataset:
        dataset.scales, dataset.offsets = [0.01] * 4, [1] * 4
        for band, nm in enumerate(NM[:4], 1):
            if place == "tags":
                dataset.update_tags(band, Wavelength=nm / 1000, Wavelength_unit="micrometers")
            elif place == "description":
                dataset.set_band_description(band, f"Band {band} ({nm} Nanometers)")
            elif place == "imagery":
                dataset.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=nm / 1000)
        if place == "list":
            dataset.update_tags(wavelength="{420, 440, 460, 480}")
    if place == "sidecar":
        path.with_suffix(".hdr").write_text("ENVI\nfile type = TIFF\nwavelength = {420, 440, 460, 480}\n")
    cube = open_scene(path)
    assert cube.wavelength.values.tolist() == NM[:4].tolist()
    np.testing.assert_allclose(cube, np.where(numbered() == 8, np.nan, numbered() / 100 + 1), rtol=1e-6)


def test_a_geotiffs_own_mask_is_obeyed(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", numbered().astype("i2"))
    with rasterio.open(path, "r+") as dataset:
        dataset.write_mask(numbered()[0] > 3)
    np.testing.assert_array_equal(np.isnan(open_scene(path)[2]), numbered()[0] <= 3)


@pytest.mark.parametrize("order", [("band", "y", "x"), ("y", "x", "band")])
@pytest.mark.parametrize("transform", [UTM, ROTATED])
def test_a_cropped_cube_saved_by_xarray_keeps_its_place(tmp_path, transform, order):
    cube = open_scene(write_geotiff(tmp_path / "a.tif", numbered().astype("f4"), NM[:4], transform))
    cube[:, 1:, 2:].transpose(*order).to_netcdf(tmp_path / "crop.nc")
    saved = open_scene(tmp_path / "crop.nc")
    np.testing.assert_array_equal(saved, numbered()[:, 1:, 2:])
    assert saved.rio.transform().almost_equals(transform @ Affine.translation(2, 1))
    assert (saved.rio.crs, saved.wavelength.values.tolist()) == ("EPSG:32633", NM[:4].tolist())
    assert cube.rio.reproject(4326).rio.crs == "EPSG:4326"


@pytest.mark.parametrize(
    ("codes", "expected"),
    [(None, [np.nan, 0, np.nan]), ("1,2,3", [np.nan] * 3), ([1], [np.nan, 0, 0.2]), ("none", [0.2, 0, 0.2])],
)
def test_prisma_error_codes(prisma, codes, expected):
    with h5py.File(prisma, "r+") as file:
        fields = file["HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields"]
        fields["SWIR_Cube"][5, :3, 9], fields["SWIR_PIXEL_L2_ERR_MATRIX"][5, :3, 9] = [13107, 0, 13107], [3, 2, 1]
        fields["SWIR_Cube"][6, :, 9], fields["SWIR_PIXEL_L2_ERR_MATRIX"][6, :, 9] = 0, 2
    cube = open_scene(prisma, prisma_errors=codes)
    np.testing.assert_allclose(cube[-3:, 5, 9], expected, rtol=1e-6)
    # Water may be negative in all of the SWIR, and is no background for that.
    np.testing.assert_array_equal(cube[59:, 6, 9], expected[1])


def write_tanager(path, group, name="surface_reflectance"):
    with h5py.File(path, "w") as file:
        fields = file.create_group(f"HDFEOS/{group}/HYP/Data Fields")
        cube = fields.create_dataset(name, data=numbered().astype("f4"), chunks=(2, 2, 2), compression="gzip")
        cube.attrs.update(wavelengths=NM[:4], fwhm=[5.5] * 4, good_wavelengths=[1, 0, 1, 1])
        for mask, pixel in (("nodata_pixels", 1), ("beta_cloud_mask", 7), ("beta_cirrus_mask", 15)):
            fields[mask] = (numbered()[0] == pixel).astype("u1")
        if group == "GRIDS":
            fields.parent.attrs["epsg_code"] = 32633
            file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
                'GROUP=GRID_1\n\tGridName="HYP"\n\tXDim=5\n\tYDim=3\n\tUpperLeftPointMtrs=(364000.00,5810000.00)\n'
                "\tLowerRightMtrs=(364150.00,5809910.00)\nEND_GROUP=GRID_1\n"
            )
        else:
            row, column = np.indices((3, 5))
            places = Transformer.from_crs(32633, 4326).transform(363_975 + 30 * column, 5_809_995 - 30 * row)
            fields.parent["Geolocation Fields/Latitude"], fields.parent["Geolocation Fields/Longitude"] = places
    return path


def test_tanager(tmp_path):
    path = write_tanager(tmp_path / "a.h5", "GRIDS")
    expected = np.where(np.isin(numbered()[0], [1, 7, 15]) | (np.arange(4) == 1)[:, None, None], np.nan, numbered())
    for name in (path, f'HDF5:"{path}"://HDFEOS/GRIDS/HYP/Data_Fields/surface_reflectance'):
        cube = open_scene(name, mask_clouds=True)
        np.testing.assert_array_equal(cube, expected)
        assert (cube.rio.transform(), cube.rio.crs, cube.masked.sum()) == (UTM, "EPSG:32633", 2)
        assert cube.wavelength.values.tolist() == NM[:4].tolist()
    swath = open_scene(write_tanager(tmp_path / "b.h5", "SWATHS"), mask_clouds=True)
    np.testing.assert_array_equal(swath.sel(x=slice(363_970, 364_100), y=slice(5_810_000, 5_809_930)), expected)
    with pytest.raises(LVRasterError, match="not the reflectance"):
        open_scene(f'HDF5:"{path}"://HDFEOS/GRIDS/HYP/Data_Fields/surface_reflectance_uncertainty')
    with pytest.raises(LVRasterError, match="holds radiance"):
        open_scene(write_tanager(path, "GRIDS", "toa_radiance"))
