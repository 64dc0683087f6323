"""The compiled loops and their NumPy twins, against plain float64 arithmetic."""

import numpy as np
import pytest
from scipy.special import gammainc

from lvraster.latent import loops
from lvraster.latent.loops import building


@pytest.fixture(params=["compiled", "numpy"], autouse=True)
def implementation(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(loops, "compiled", lambda: None)
    elif not loops.compiled():
        pytest.skip("the install found no C compiler")


@pytest.mark.parametrize("pixels", [1, 15, 37])
@pytest.mark.parametrize(
    "layout", [np.copy, np.asfortranarray, lambda a: np.tile(a, 2)[:, : a.shape[1]], np.flipud, np.fliplr, np.float64]
)
def test_centring_in_any_layout(layout, pixels):
    rng, rows = np.random.default_rng(0), np.r_[2:21, 40, 25:39]
    spectra = rng.random((44, pixels), "f4")
    spectra[[0, 21, 22, 43]] = np.nan
    spectra, (mean, weights) = layout(spectra), rng.random((2, 34), "f4")
    workspace, norms = np.full(34 * pixels + 1, 7, "f4"), np.full((2, pixels + 1), 7, "f4")
    found = loops.centre(spectra, rows, 2.5, mean[:, None], weights, workspace, norms[:, :-1])
    expected = 2.5 * spectra[rows].astype(float) - mean[:, None]
    np.testing.assert_allclose(found, expected, atol=3e-7)
    np.testing.assert_allclose(norms[:, :-1], [weights @ expected**2, np.sum(expected**2, axis=0)], rtol=1e-6)
    assert [workspace[-1], *norms[:, -1]] == [7, 7, 7]


@pytest.mark.parametrize("pixels", [15, 16, 37])
@pytest.mark.parametrize("axes", [1, 16, 19, 40])
def test_products_for_any_number_of_axes_and_pixels(axes, pixels):
    rng, rows = np.random.default_rng(0), np.r_[2:21, 40, 25:39]
    spectra, matrix, (mean, weights) = (
        rng.random((44, 50), "f4")[::-1, 3 : 3 + pixels],
        rng.random((axes, 34), "f4"),
        rng.random((2, 34), "f4"),
    )
    out = np.full((axes + 3, pixels + 2), 7, "f4")
    loops.Product(matrix, mean[:, None], weights)(spectra, rows, 2.5, np.empty(34 * pixels, "f4"), out[:-1, 1:-1])
    centred = 2.5 * spectra[rows].astype(float) - mean[:, None]
    np.testing.assert_allclose(
        out[:-1, 1:-1], np.vstack([matrix @ centred, weights @ centred**2, np.sum(centred**2, axis=0)]), rtol=1e-5
    )
    assert {*out[-1], *out[:, 0], *out[:, -1]} == {7}


def test_kernel_values_keep_their_digits_near_and_far():
    reach = np.r_[0, np.geomspace(1e-3, 1e15, 3000), np.nan]
    squares, (sums, nearest) = np.square(reach, dtype="f4")[None], np.empty((2, reach.size), "f4")
    loops.matern_sums(squares, np.ones(1, "f4"), sums, nearest)
    # 1 - (1 + r)/eʳ is the regularised incomplete gamma function of order 2.
    np.testing.assert_allclose(-sums, gammainc(2, reach), rtol=3e-6)


def test_sums_and_nearest_over_landmarks():
    rng = np.random.default_rng(0)
    squares, weights, (sums, nearest) = (
        rng.exponential(size=(9, 35)).astype("f4"),
        rng.random(9, "f4"),
        np.empty((2, 35), "f4"),
    )
    squares[3, 4] = -1e-9
    loops.matern_sums(squares, weights, sums, nearest)
    np.testing.assert_allclose(-sums, weights @ gammainc(2, np.sqrt(np.abs(squares))), rtol=1e-5)
    np.testing.assert_array_equal(nearest, np.abs(squares).min(axis=0))


def test_a_missing_compiler_is_no_error(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    assert building.build() is False
