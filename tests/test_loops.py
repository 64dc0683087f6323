"""The compiled loops and their NumPy twins, against plain float64 arithmetic."""

import h5py
import numpy as np
import pytest
from scipy.special import gammainc

from lvraster.loops.curves import sum_of_curves
from lvraster.loops.matern import MaternSum
from lvraster.loops.product import Product, Spectra
from lvraster.storage.inflating import unshuffled

pytestmark = pytest.mark.usefixtures("each_kind_of_loop")

# Runs of neighbours that are longer and shorter than a register, one that is out of order, and a repeat.
PICKS = np.r_[2:21, 40, 25:39, 38]
LAYOUTS = {
    "bsq": np.copy,
    "bil": lambda values: values.transpose(1, 0, 2).copy().transpose(1, 0, 2),
    "bip": lambda values: values.transpose(1, 2, 0).copy().transpose(2, 0, 1),
    "columns first": np.asfortranarray,
    "cropped": lambda values: np.tile(values, 2)[:, :, : values.shape[2]],
    "thinned": lambda values: np.repeat(values, 2, axis=2)[:, :, ::2],
    "backwards": lambda values: np.flip(np.flip(values).copy()),
    "float64": np.float64,
}


def spectra_and_truth(layout, pixels, mean):
    values = np.random.default_rng(pixels).random((44, 3, pixels), "f4")
    values[[0, 22, 43]], values[21] = np.nan, -9999
    values[30, 1, -1], values[4, 2, 0] = -9999, np.nan
    truth = 2.5 * np.where(values < 0, np.nan, values)[PICKS].reshape(PICKS.size, -1).astype(float) - mean[:, None]
    return Spectra(LAYOUTS[layout](values), PICKS, 2.5, -9999), truth


@pytest.mark.parametrize("layout", LAYOUTS)
def test_picking_in_any_layout(layout):
    spectra, expected = spectra_and_truth(layout, 37, np.zeros(PICKS.size))
    workspace = np.full(expected.size + 1, 7, "f4")
    np.testing.assert_allclose(spectra.copied(workspace), expected, atol=3e-7)
    assert workspace[-1] == 7


@pytest.mark.parametrize("pixels", [1, 32, 77])
@pytest.mark.parametrize(
    ("layout", "axes"), [*((layout, 19) for layout in LAYOUTS), ("bil", 1), ("bil", 18), ("bip", 40)]
)
def test_products_for_any_layout_and_size(layout, axes, pixels):
    mean, weights, *matrix = np.random.default_rng(0).random((axes + 2, PICKS.size), "f4")
    spectra, centred = spectra_and_truth(layout, pixels, mean)
    out = np.full((axes + 3, spectra.size + 2), 7, "f4")
    Product(np.array(matrix), mean, weights)(spectra, np.empty(centred.size, "f4"), out[:-1, 1:-1])
    expected = np.vstack([matrix @ centred, weights @ centred**2, np.sum(centred**2, axis=0)])
    np.testing.assert_allclose(out[:-1, 1:-1], expected, rtol=1e-5)
    assert {*out[-1], *out[:, 0], *out[:, -1]} == {7}


def test_too_small_a_workspace_is_never_written_past():
    with pytest.raises(ValueError, match="cannot reshape"):
        Spectra.of(np.ones((4, 10), "f4")).copied(np.empty(36, "f4"))


def test_kernel_values_keep_their_digits_near_and_far():
    reach = np.r_[0, np.geomspace(1e-3, 1e15, 3000), np.nan]
    sums, _ = MaternSum(np.ones((1, 1), "f4"), np.ones(1, "f4"))(np.square(reach, dtype="f4")[None])
    # 1 - (1 + r)/eʳ is the regularised incomplete gamma function of order 2.
    np.testing.assert_allclose(-sums, gammainc(2, reach), rtol=3e-6)


@pytest.mark.parametrize(("landmarks", "pixels"), [(9, 1), (16, 35), (37, 300)])
def test_sums_and_nearest_over_landmarks(landmarks, pixels):
    rng = np.random.default_rng(0)
    to_squares, terms, weights = (rng.random(shape, "f4") for shape in ((landmarks, 5), (5, pixels), landmarks))
    terms[:, 0] *= -1e-3
    squares = np.abs(to_squares.astype(float) @ terms)
    sums, nearest = MaternSum(to_squares, weights)(terms)
    np.testing.assert_allclose(-sums, weights @ gammainc(2, np.sqrt(squares)), rtol=1e-5)
    np.testing.assert_allclose(nearest, squares.min(axis=0), rtol=1e-6)


@pytest.mark.parametrize("count", [0, 1, 4])
def test_curves_are_those_of_interp(count):
    rng = np.random.default_rng(0)
    knots, heights = np.sort(rng.normal(size=(count, 6))), rng.normal(size=(count, 6))
    knots[:, 2], heights[:, 2] = knots[:, 1], heights[:, 1]
    terms = rng.normal(0, 2, (count, 37)).astype("f4")
    terms[:, 5] = np.nan
    expected = sum(map(np.interp, terms, knots, heights), np.zeros(37))
    np.testing.assert_allclose(sum_of_curves(terms, knots, heights), expected, atol=1e-5)


@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", "<f4", "<f8"])
def test_unshuffling_undoes_what_hdf5_stores(dtype, tmp_path):
    numbers = (np.random.default_rng(0).random(77) * 250).astype(dtype)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        _, stored = file.create_dataset("a", data=numbers, chunks=(77,), shuffle=True).id.read_direct_chunk((0,))
    np.testing.assert_array_equal(unshuffled(np.frombuffer(stored, "u1"), numbers.dtype), numbers, strict=True)
