import numpy as np
import pytest
from scipy.signal import savgol_filter

from lvraster import LVIntervalRegressor, LVRasterError, LVRasterWarning
from lvraster.spectra.bands import Bands
from lvraster.spectra.matching import match_bands
from lvraster.spectra.preprocessing import preprocess_rows
from sample_scenes.landscape import field_table
from sample_scenes.products import AVIRIS_GOOD, AVIRIS_NM
from tests.builders import NM


def bands(nm, fwhm=None, good=None):
    return Bands.of(len(nm), nm, None if fwhm is None else np.full(len(nm), fwhm), good=good)


def resampled(source, target, function):
    return match_bands(source, target).map(function(source.wavelengths)[:, None])[:, 0]


def test_bands_match_in_any_order_and_unit(table, model):
    order = np.random.default_rng(0).permutation(NM.size)
    found = model.predict(np.c_[table[0][:, order], np.ones(240)], wavelengths=np.r_[NM[order] / 1000, 2.48])
    np.testing.assert_allclose(found, model.predict(table[0]))


@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_a_wide_band_averages_narrow_ones_under_its_gaussian(shift):
    # A Gaussian of deviation σ damps a wave of angular frequency ω by exp(-σ²ω²/2).
    centres, sigma = np.arange(500, 900, 10) + shift, np.sqrt(12**2 - 1) / 2.3548
    found = resampled(bands(np.arange(400, 1000)), bands(centres, 12), lambda nm: np.sin(nm / 8))
    np.testing.assert_allclose(found, np.sin(centres / 8) * np.exp(-((sigma / 8) ** 2) / 2), atol=2e-3)


def test_equal_widths_are_interpolated_without_blurring():
    centres = np.arange(412, 590, 5)
    found = resampled(bands(np.arange(400, 605, 5), 6), bands(centres, 6), lambda nm: (nm / 100) ** 3)
    np.testing.assert_allclose(found, (centres / 100) ** 3)


@pytest.mark.parametrize("method", ["pls", "kpls"])
def test_grids_2_nm_apart_agree_within_a_twentieth_of_a_half_width(method):
    nm = AVIRIS_NM[AVIRIS_GOOD]
    model = LVIntervalRegressor(method, kernel="rbf").fit(*field_table(200, nm), wavelengths=nm)
    own, shifted = (field_table(300, grid, seed=1, noise=0)[0] for grid in (nm, nm + 2))
    with pytest.warns(LVRasterWarning, match="resampled"):
        found = model.predict_interval(shifted, wavelengths=nm + 2)
    expected = model.predict_interval(own)
    assert np.max(np.abs(found.prediction - expected.prediction) / expected.half_width) < 0.05


@pytest.mark.parametrize("marked_bad", [True, False])
def test_gaps_are_not_bridged_and_ends_not_extrapolated(marked_bad):
    nm = np.arange(400, 2005, 5)
    good = (nm < 1345) | (nm > 1440)
    source = bands(nm, good=good) if marked_bad else bands(nm[good])
    with pytest.raises(LVRasterError, match=r"needs 380-390, 1350-1440, 2010-2100 nm .*--bands-like"):
        match_bands(source, bands(np.arange(380, 2110, 10)))


def test_nearly_coincident_bands_do_not_magnify_noise():
    source = bands(np.r_[880, 888, 896, 904, 911.7, 911.9, 920, 928, 936])
    weights = match_bands(source, bands(np.arange(890.0, 930))).map(np.eye(9))
    assert np.abs(weights).sum(axis=1).max() < 1.7


def test_position_is_used_only_when_counts_agree():
    assert "by position" in match_bands(Bands.of(84), bands(NM)).caveat
    with pytest.raises(LVRasterError, match=r"83 bands .* 84"):
        match_bands(Bands.of(83), bands(NM))


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ("vector", [1 / 3, 2 / 3, 2 / 3]),
        ("mean", [0.6, 1.2, 1.2]),
        ("snv", np.array([-2, 1, 1]) / np.sqrt(3)),
        ("log", [1, 0.69897, 0.69897]),
    ],
)
def test_steps_worked_on_paper(step, expected):
    np.testing.assert_allclose(
        preprocess_rows([step], Bands.of(3), np.array([[0.1, 0.2, 0.2]]))[0], expected, rtol=1e-6
    )


@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_savitzky_golay_is_scipys_within_each_stretch(table, derivative):
    parts = np.split(table[0], np.flatnonzero(np.diff(NM) > 20) + 1, axis=1)
    expected = np.hstack([savgol_filter(part, 9, 3, derivative, delta=20) for part in parts])
    order = np.random.default_rng(0).permutation(NM.size)
    found = preprocess_rows([f"savgol:9:3:{derivative}"], bands(NM[order]), table[0][:, order])
    np.testing.assert_allclose(found, expected[:, order], atol=1e-12)


def test_ranges_are_kept_and_dropped(table):
    model = LVIntervalRegressor("pls", keep="0.5-0.6,2000-2040", drop=[(530, 570)]).fit(*table, wavelengths=NM)
    assert model.model_.wavelengths.tolist() == [500, 520, 580, 600, 2000, 2020, 2040]


def test_an_array_on_another_scale_warns_and_cannot_calibrate(table, model):
    X, y = table
    with pytest.warns(LVRasterWarning, match="--input-scale 0.01 "):
        model.predict(100 * X)
    with pytest.raises(LVRasterError, match=r"--input-scale 0\.0001 "):
        model.recalibrated(1e4 * X, y)
    np.testing.assert_allclose(model.predict(100 * X, input_scale=0.01), model.predict(X))


def test_an_end_band_stands_in_only_for_a_wider_band_that_it_overlaps():
    nm = np.arange(1700.0, 1776, 5)
    source = Bands.of(nm.size, nm, np.full(nm.size, 5.6))
    match = match_bands(source, Bands.of(2, [1750, 1781], [10, 10]))
    assert "flank of 1781 nm" in match.caveat
    assert match.map(nm[:, None]).ravel() == pytest.approx([1750, 1775])
    for centre, width in ((1784, 10), (1780, 5.6), (1781, 40)):
        with pytest.raises(LVRasterError, match=f"needs {centre} nm"):
            match_bands(source, Bands.of(2, [1740, centre], [width, width]))
