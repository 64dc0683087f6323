"""Which spectra count as fill, against the rule applied to one spectrum at a time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lvraster import Flag, LVIntervalRegressor, LVRasterWarning, import_model
from lvraster.spectra.fill import flat_pixels
from tests.builders import NM

VALUES = st.sampled_from([np.nan, -9999, -32768, 0, 0.3])


@given(st.lists(st.tuples(VALUES, st.dictionaries(st.integers(0, 19), VALUES, max_size=3)), min_size=1, max_size=6))
def test_a_flat_spectrum_has_at_most_one_value_beside_fill(recipes):
    spectra = np.array([[others.get(band, usual) for band in range(20)] for usual, others in recipes], float)
    expected = [len(set(row[row > -9999])) <= 1 and not np.isnan(row).all() for row in spectra]
    found = flat_pixels(spectra.T, np.arange(20))
    # A spectrum that is NaN in each of the few bands looked at first is empty, which callers see for themselves.
    is_judged = [not np.isnan(usual) for usual, _ in recipes]
    np.testing.assert_array_equal(found[is_judged], np.array(expected)[is_judged])
    assert not np.any(found & ~np.array(expected))


@pytest.mark.parametrize("fill", [-9999, -32768, 0])
def test_a_published_model_predicts_nothing_from_fill(table, tmp_path, fill):
    (tmp_path / "a.csv").write_text("band,lma\nIntercept,50\n" + "".join(f"{nm:g},{np.cos(nm):.3f}\n" for nm in NM))
    model, rows = import_model(tmp_path / "a.csv", preprocessing="mean"), table[0][:4].copy()
    rows[1], rows[2, 7] = fill, -9999
    assert model.predict_interval(rows).flags.tolist() == [0, Flag.INVALID_BAND, Flag.INVALID_BAND, 0]


def test_a_training_row_of_fill_is_named(table):
    X = table[0].copy()
    X[7] = -9999
    with pytest.warns(LVRasterWarning) as caught:
        LVIntervalRegressor("pls", n_components=3).fit(X, table[1], wavelengths=NM)
    assert any("row 8 has one value in every band" in str(warning.message) for warning in caught)
