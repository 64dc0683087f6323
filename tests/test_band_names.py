"""A band's label travels with it."""

import numpy as np
import pandas as pd
import pytest

from lvraster import LVRasterError, LVRasterWarning
from lvraster.spectra.band_names import bands_of_labels
from lvraster.spectra.bands import Bands
from lvraster.spectra.matching import match_bands

pytestmark = pytest.mark.filterwarnings("error::lvraster.LVRasterWarning")


@pytest.mark.parametrize(
    "labels",
    [
        "990;1000;1010",
        "0.99;1.0;1.01",
        "0,990;1,000;1,010",
        "990;1,000;1,010",
        "990;1.000;1.010",
        "990;1 000;1\u202f010",
        "990;1'000;1’010",
        "990,0;1.000,0;1.010,0",
        "X990;X1.000;X1.010",
        "x990;x1_000;x1_010",
        "990 nm;1,000 nm;1 010 nm",
        "Band 1 990;Band 2 1000;Band 3 1010",
        "B8 (990 nm);B8A (1000 nm);B9 (1010 nm)",
        "VNIR_990;SWIR_1000;SWIR_1010",
    ],
)
def test_labels_that_are_wavelengths(labels):
    assert bands_of_labels(labels.split(";")).wavelengths.tolist() == [990, 1000, 1010]


@pytest.mark.parametrize("labels", [None, ["0", "1", "2"], ["x0", "x1", "x2"], ["lat", 400, 410], [1.5, 400, 410]])
def test_a_data_frames_labels_that_are_not(labels):
    assert bands_of_labels(pd.DataFrame(np.ones((1, 3)), columns=labels).columns).wavelengths is None


@pytest.mark.parametrize("form", ["{} cm-1", "{}cm^-1", "{} (cm⁻¹)", "{} 1/cm", "X{}.cm.1", "{:,} cm-1", "wn_{}"])
def test_wavenumbers_are_converted(form):
    assert bands_of_labels(map(form.format, (10000, 8000, 4000))).wavelengths.tolist() == [1000, 1250, 2500]


def test_bare_numbers_that_may_be_wavenumbers_are_pointed_out_but_not_once_converted():
    wavenumbers = np.arange(4000, 599, -3.857).round()
    with pytest.warns(LVRasterWarning, match="wavenumbers"):
        Bands.of(wavenumbers.size, wavenumbers)
    assert Bands.of(wavenumbers.size, 1e7 / wavenumbers).wavelengths[0] == 2500


@pytest.mark.parametrize(
    ("source", "model", "how", "picks"),
    [
        ("B11 B8A B8 B2 QA60", "B2 B8 B8A B11", "name", [3, 2, 1, 0]),
        ("B08_10m B02_10m B8A_20m", "sr_b2 sr_b8 sr_b8a", "name", [1, 0, 2]),
        ("NIR Red Green", "green red nir", "name", [2, 1, 0]),
        ("Band_3 Band_1 Band_2", "band1 band2 band3", "name", [1, 2, 0]),
        ("Band_1 Band_2 Band_3", "B2 B3 B4", "position", [0, 1, 2]),
        ("blue green red", "B2 B3 B4", "position", [0, 1, 2]),
    ],
)
def test_names_are_matched_where_they_tell(source, model, how, picks):
    offered = bands_of_labels(source.split())
    match = match_bands(offered, bands_of_labels(model.split()))
    assert (match.how, match.map(np.arange(len(offered))[:, None] * 1.0).ravel().tolist()) == (how, picks)


@pytest.mark.parametrize(
    ("source", "model", "message"),
    [("B2 B3 B8", "B2 B3 B8A", "needs B8A"), ("Band_1 Band_2 Band_3 Band_4", "Band_1 Band_2 Band_3", "counts must")],
)
def test_another_band_does_not_stand_in(source, model, message):
    with pytest.raises(LVRasterError, match=message):
        match_bands(bands_of_labels(source.split()), bands_of_labels(model.split()))
