"""From a table to the rows of a fit."""

import numpy as np
import pandas as pd
import pytest

from lvraster import extract, measurements, read_table
from tests.builders import NM, ROOT, write_csv

SAMPLES = ROOT / "sample_scenes"


@pytest.fixture
def read(table, tmp_path):
    return lambda **columns: read_table(write_csv(tmp_path / "a.csv", table[0][:4], lma=[1, 2, "", 4], **columns))


def test_sites_and_ids_stay_with_their_rows(read):
    rows = measurements(read(Site=["a", "", "a", "b"], plot_id="pqrs", tree="tttu"), "lma", site="site", group="tree")
    assert (rows.sites.tolist(), rows.groups.tolist(), rows.ids.tolist()) == (["a", "b"], ["t", "u"], ["p", "s"])
    rows = measurements(read(site="aabb"), "lma")
    assert (rows.sites, rows.ids.tolist()) == (None, ["line 2", "line 3", "line 5"])


@pytest.mark.parametrize(
    ("names", "options", "crs"),
    [
        (("Longitude (°E)", "Latitude (°N)"), {}, "EPSG:4326"),
        (("decimalLongitude", "decimalLatitude"), {}, "EPSG:4326"),
        (("UTM_Easting", "UTM_Northing"), {}, None),
        (("x", "y"), {}, None),
        (("x", "y"), {"reference_crs": 32633}, "EPSG:32633"),
        (("a", "b"), {"xy": "A,B"}, None),
    ],
)
def test_positions_that_are_sure(read, names, options, crs):
    rows = measurements(read(**{names[1]: [5, 6, 7, 8], names[0]: [1, 2, 3, 4]}), "lma", **options)
    assert (rows.coordinates.tolist(), rows.crs) == ([[1, 5], [2, 6], [4, 8]], crs)


@pytest.mark.parametrize(
    "columns",
    [
        {"n.x": "1234", "n.y": "5678"},
        {"lon": "1234", "lat": ["", 1, 2, 3]},
        {"lon": "1234", "lat": [91, 1, 2, 3]},
        {"lon": "abcd", "lat": "5678"},
    ],
)
@pytest.mark.filterwarnings("ignore:1 rows have no position")
def test_positions_that_are_not(read, columns):
    rows = measurements(read(**columns), "lma")
    assert (rows.coordinates, rows.crs) == (None, None)


def test_extracted_rows_know_their_plots_and_places():
    table = extract(SAMPLES / "aviris_simulated_rfl.hdr", SAMPLES / "aviris_simulated_plots.geojson")
    rows = measurements(table, "lma")
    assert (rows.ids[0], rows.crs[:8]) == ("P001", "EPSG:326")
    np.testing.assert_array_equal(rows.coordinates[:, 0], table.numbers("scene_x"))


def test_blocks_across_the_antimeridian(read):
    table = read(lon=[179.9999, -179.9999, 0, -179.9], lat=[0.001] * 4)
    assert measurements(table, "lma", block_size=1000).groups.tolist() == [0, 0, 1]


def test_a_table_as_a_data_frame(read, tmp_path):
    frame = read(plot=["007", "8", "9", "10"], note=["a", "", "c", "d"]).to_dataframe()
    expected = pd.read_csv(tmp_path / "a.csv", dtype={"plot": str}).set_axis(["lma", "plot", "note", *NM], axis=1)
    pd.testing.assert_frame_equal(frame, expected)
