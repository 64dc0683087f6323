import gzip

import numpy as np
import pytest
import rasterio
from affine import Affine

from lvraster import LVRasterError, LVRasterWarning, open_scene
from lvraster.scenes.georeference import grid_of
from tests.builders import ENVI_TYPES, ROTATED, braces, numbered, write_envi, write_geotiff


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("dtype", [order + kind for kind in ENVI_TYPES for order in "<>"])
def test_every_layout_reads_as_gdal_reads_it(tmp_path, interleave, dtype):
    path = write_envi(tmp_path / "a.img", numbered(), interleave=interleave, dtype=dtype, offset=7)
    with rasterio.open(path) as dataset:
        expected = dataset.read()
    cube = open_scene(path)
    np.testing.assert_array_equal(cube, expected)
    np.testing.assert_array_equal(cube[1:, 1:, 2:4], expected[1:, 1:, 2:4])
    np.testing.assert_array_equal(cube[:, ::-2, 3], expected[:, ::-2, 3])


@pytest.mark.parametrize(
    ("data", "header"), [("a", "a.hdr"), ("a.img", "a.hdr"), ("a.v2.bin", "a.v2.bin.hdr"), ("a.xyz", "a.HDR")]
)
def test_either_file_may_be_given(tmp_path, data, header):
    write_envi(tmp_path / "t.img", numbered()).rename(tmp_path / data)
    (tmp_path / "t.hdr").rename(tmp_path / header)
    for name in (data, header):
        np.testing.assert_array_equal(open_scene(tmp_path / name), numbered())


@pytest.mark.parametrize(
    ("start", "rotation", "expected"),
    [
        (
            "1, 1, 581226.666764, 7916192.56364",
            "rotation=42",
            (581226.666764, 3.86435309, 3.47947915, 7916192.56364, 3.47947915, -3.86435309),
        ),
        ("1, 1, 0, 0", "rotation = 42", (0, 3.86435309, 3.47947915, 0, 3.47947915, -3.86435309)),
        ("1, 1, 0, 0", "rotation=180", (0, -5.2, 0, 0, 0, 5.2)),
        ("2, 1, 100, 200", "rotation= 90", (100, 0, 5.2, 194.8, 5.2, 0)),
        ("1.5, 1.5, 100, 200", "", (97.4, 5.2, 0, 202.6, 0, -5.2)),
    ],
)
def test_map_info(tmp_path, start, rotation, expected):
    info = f"{{ UTM , {start} , 5.2 , 5.2 , 4 , South , WGS-84 , units=Meters , {rotation} }}"
    cube = open_scene(write_envi(tmp_path / "a.img", numbered(), map_info=info))
    assert cube.rio.transform().to_gdal() == pytest.approx(expected, abs=1e-7)
    assert cube.rio.crs == "EPSG:32704"


@pytest.mark.parametrize("transform", [ROTATED, Affine(2, 0, 10, 0, 3, 20), Affine(0.1, 0, 13, 0, -0.1, 52)])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:27700", "EPSG:26911"])
def test_files_that_gdal_wrote_keep_their_grid(tmp_path, transform, crs):
    cube = open_scene(write_geotiff(tmp_path / "a.img", numbered().astype("i2"), None, transform, crs, driver="ENVI"))
    with rasterio.open(tmp_path / "a.img") as dataset:
        assert cube.rio.crs == dataset.crs
    assert grid_of(cube).transform.almost_equals(transform)


def test_other_datums_are_kept_and_a_missing_one_is_announced(tmp_path):
    info = "{UTM, 1, 1, 0, 0, 5, 5, 11, North"
    assert (
        open_scene(
            write_envi(tmp_path / "a.img", numbered(), map_info=info + ", North America 1983}")
        ).rio.crs.to_epsg()
        == 26911
    )
    with pytest.warns(LVRasterWarning, match="no datum"):
        assert open_scene(write_envi(tmp_path / "a.img", numbered(), map_info=info + "}")).rio.crs == "EPSG:32611"


def test_untidy_headers(tmp_path):
    path = write_envi(tmp_path / "a.img", numbered())
    with path.with_suffix(".hdr").open("ab") as header:
        header.write(b"; bands = 9\r\ndescription = {radiance \xb5\r\n lines = 99 }\r\nempty =\r\n")
        header.write(b"  Wavelength Units = Micrometers\r\n  WAVELENGTH = {\r\n0.4, 0.5,\r\n0.6, 0.7,\r\n}\r\n")
    assert open_scene(path).wavelength.values.tolist() == [400, 500, 600, 700]


@pytest.mark.parametrize(("fill", "declared"), [(-9999, -9999), (-9999, None), (-50, None), (0, None), (7000, 7000)])
def test_scale_fill_and_bad_bands(tmp_path, fill, declared):
    stored, expected = numbered(), numbered() / 10000
    stored[:, 0, 0], expected[:, 0, 0], expected[1] = fill, np.nan, np.nan
    keys = {"data_ignore_value": declared, "reflectance_scale_factor": 10000, "bbl": braces([1.0, 0.0, 1.0, 1.0])}
    np.testing.assert_allclose(
        open_scene(write_envi(tmp_path / "a.img", stored, dtype="<i2", **keys)), expected, rtol=1e-6
    )


def test_gains_and_offsets(tmp_path):
    keys = {"data_gain_values": braces([1, 2, 3, 4]), "data_offset_values": braces([0, 0, 0, -1])}
    assert open_scene(write_envi(tmp_path / "a.img", numbered(), **keys))[:, 0, 0].values.tolist() == [1, 32, 93, 183]


def test_a_gzipped_file(tmp_path):
    path = write_envi(tmp_path / "a.img", numbered(), file_compression=1)
    whole = path.read_bytes()
    path.write_bytes(gzip.compress(whole))
    np.testing.assert_array_equal(open_scene(path), numbered())
    path.write_bytes(gzip.compress(whole[:-4]))
    with pytest.raises(LVRasterError, match="fewer than its header"):
        open_scene(path)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("a.img", {"lines": 4}, "holds 240 bytes, but its header describes 320"),
        ("a.img", {"samples": 10**12}, "1 to 1,000,000"),
        ("a.img", {"data_type": 6}, "real type"),
        ("a.img", {"wavelength": "{400, 500}"}, "2 wavelengths for 4 bands"),
        ("a.img", {"data_units": "uW/cm2/nm/sr"}, "radiance"),
        ("ang20200101t000000_rdn_v2_img", {}, "radiance"),
    ],
)
def test_refusals(tmp_path, name, keys, message):
    with pytest.raises(LVRasterError, match=message):
        open_scene(write_envi(tmp_path / name, numbered(), **keys))


def test_given_wavelengths_replace_broken_ones(tmp_path):
    path = write_envi(tmp_path / "a.img", numbered(), wavelength="{0, 0}")
    (tmp_path / "nm.txt").write_text("band,centre,fwhm\n1,0.4,0.01\n2,0.5,0.01\n3,0.6,0.01\n4,0.7,0.01\n")
    for given in ("400:700", "400,500,600,700", tmp_path / "nm.txt", [0.4, 0.5, 0.6, 0.7]):
        assert open_scene(path, wavelengths=given).wavelength.values.tolist() == [400, 500, 600, 700]
