import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lvraster import LVRasterError, LVRasterWarning, measurements, read_table
from tests.builders import NM, braces, write_csv, write_envi

CENTRES = [454.2, 458, 462, 466, 470, 474]
SPECTRA = np.round(np.random.default_rng(0).random((4, 6)) / 2, 4)
NAMES, LMA = ["Müller", "b; c", "d, e", "f"], [41.5, 1234.5, 80.0, 7.25]


def rows(name="{:g}".format, number=str):
    body = [
        [plot, number(lma), *map(number, spectrum)] for plot, lma, spectrum in zip(NAMES, LMA, SPECTRA, strict=True)
    ]
    return [["plot", "LMA", *map(name, CENTRES)], *body]


def write(path, cells, encoding="utf-8", before="", **dialect):
    with path.open("w", encoding=encoding, newline="") as file:
        file.write(before)
        csv.writer(file, **dialect).writerows(cells)
    return path


def comma(value):
    return f"{value:g}".replace(".", ",")


def full_width(value):
    return "".join(chr(ord(character) + 0xFEE0) for character in f"{value:g}")


def assert_clean(table, wavelengths=CENTRES):
    np.testing.assert_allclose(table.spectra, SPECTRA)
    assert (table.numbers("lma").tolist(), table.text("PLOT")) == (LMA, NAMES)
    assert table.wavelengths is None if wavelengths is None else table.wavelengths.tolist() == wavelengths


FORMS = {
    "clean": (rows(), {}),
    **{
        name: (rows(), {"encoding": name})
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{f"separator {mark!r}": (rows(), {"delimiter": mark}) for mark in "\t;| "},
    "decimal comma": (rows(comma, comma), {"delimiter": ";"}),
    "quoted decimal comma": (rows(comma, comma), {}),
    "thousands": (rows(number="{:,}".format), {}),
    "separator line": (rows(), {"delimiter": ";", "before": "sep=;\r\n"}),
    "old Mac line ends": (rows(), {"lineterminator": "\r"}),
    "all quoted": (rows(), {"quoting": csv.QUOTE_ALL}),
    "title rows": (rows(), {"before": "Field campaign, 2024; site 3\n\nBy the lab,,,,,,,\n"}),
    "empty rows": ([[], *rows()[:3], [""] * 8, [], *rows()[3:], []], {}),
    "empty last columns": ([[*row, "", ""] for row in rows()], {}),
    "padded": ([[f" {cell} " for cell in row] for row in rows()], {}),
    "upper case": ([[cell.upper() for cell in rows("Wave_{:g}".format)[0]], *rows()[1:]], {}),
    "R row names": ([rows()[0], *([i, *row] for i, row in enumerate(rows()[1:]))], {}),
    "units": ([rows()[0], ["", "g/m2", *"------"], *rows()[1:]], {}),
    "footer": ([*rows(), ["Total", *"1234567"], ["Exported by the lab"]], {}),
    **{
        form: (rows(form.format), {})
        for form in ("X{:g}", "X_{:.3f}", "Wave_{:g}", "{:g} nm", "X{:g}.nm", "R{:g} (nm)")
    },
    "janitor": (rows(lambda nm: f"x{nm:g}".replace(".", "_")), {}),
    "two numbers": (rows(lambda nm: f"B{CENTRES.index(nm)}_{nm:g}nm"), {}),
    "exponents": (rows("{:.3E}".format, "{:.5E}".format), {}),
    "full-width digits": (rows(full_width, full_width), {}),
    "reflectance in percent": (
        [rows()[0], *(row[:2] + [f"{float(v):.2%}" for v in row[2:]] for row in rows()[1:])],
        {},
    ),
    "one cell in percent": ([*rows()[:4], [*rows()[4][:-1], f"{SPECTRA[3, 5] * 100:.2f} %"]], {}),
    "a spectrum in each column": (
        list(zip(["Wavelength (nm)", *rows()[0]], *(["x", *row] for row in rows()[1:]), strict=True)),
        {},
    ),
    "micrometres": (rows(lambda nm: f"{nm / 1000:g}"), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(tmp_path, form):
    cells, options = FORMS[form]
    assert_clean(read_table(write(tmp_path / "a.csv", cells, **options)))


def test_numbered_bands_have_no_wavelengths(tmp_path):
    assert_clean(
        read_table(write(tmp_path / "a.tsv", rows(lambda nm: f"Band_{CENTRES.index(nm) + 7}"), delimiter="\t")), None
    )


def test_a_workbook(tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["A title"], [], *rows(float, float)):
        workbook.active.append(row)
    workbook.create_sheet("empty")
    workbook.save(tmp_path / "a.xlsx")
    assert_clean(read_table(tmp_path / "a.xlsx"))
    workbook["empty"].append(["notes"])
    workbook.save(tmp_path / "a.xlsx")
    assert_clean(read_table(tmp_path / "a.xlsx"))
    workbook.copy_worksheet(workbook.active)
    workbook.save(tmp_path / "a.xlsx")
    with pytest.raises(LVRasterError, match="--sheet"):
        read_table(tmp_path / "a.xlsx")
    assert_clean(read_table(tmp_path / "a.xlsx", sheet="sheet"))


def test_a_spectral_library_with_its_attributes(tmp_path):
    keys = {"file_type": "ENVI Spectral Library", "spectra_names": braces("wxyz"), "reflectance_scale_factor": 10000}
    path = write_envi(tmp_path / "a.sli", SPECTRA[None] * 1e4, np.divide(CENTRES, 1000), "bsq", ">f8", **keys)
    write(tmp_path / "a.csv", [["spectra names", "plot", "LMA"], *reversed(list(zip("wxyz", NAMES, LMA, strict=True)))])
    assert_clean(read_table(path))
    assert_clean(read_table(path.with_suffix(".hdr")))


@pytest.mark.parametrize(
    "text", ["fwhm;centre\n{5};{0}\n{5};{1}\n{5};{2}\n", '"b1";"{0}";"{5}"\n"b2";"{1}";"{5}"\n"b3";"{2}";"{5}"\n']
)
def test_a_file_of_wavelengths_is_a_table_like_any_other(tmp_path, text):
    (tmp_path / "nm.csv").write_text(text.format("400,5", "410,5", "420,5", 0, 0, "5,5"), encoding="utf-16")
    path = write(tmp_path / "a.csv", [["b1", "b2", "b3"], [0.1, 0.2, 0.3]])
    table = read_table(path, wavelengths=tmp_path / "nm.csv")
    assert (table.wavelengths.tolist(), table.fwhm.tolist()) == ([400.5, 410.5, 420.5], [5.5] * 3)


def test_other_numeric_columns_stay_out(tmp_path):
    extra = ["N15", "C13", "H20_g_m2", "depth_10cm", "NDVI", "year"]
    cells = [[*row, *(extra if row[0] == "plot" else "123456")] for row in rows()]
    assert_clean(read_table(write(tmp_path / "a.csv", cells)))


@pytest.mark.parametrize(
    ("name", "value", "place"), [("2019", "0.3", 8), ("1", "0.3", 2), ("480", "55", 8), ("450", "0.3", 0)]
)
def test_a_lookalike_column_is_ambiguous_until_settled(tmp_path, name, value, place):
    path = write(
        tmp_path / "a.csv", [[*row[:place], name if row[0] == "plot" else value, *row[place:]] for row in rows()]
    )
    with pytest.raises(LVRasterError, match=rf"whether {name} is a band.*--band-columns '454.2:474'"):
        read_table(path)
    assert_clean(read_table(path, band_columns="454.2:474"))


def test_two_sets_of_bands_are_ambiguous_until_settled(tmp_path):
    path = write(
        tmp_path / "a.csv", [a + b[2:] for a, b in zip(rows("r_{:g}".format), rows("sd_{:g}".format), strict=True)]
    )
    with pytest.raises(LVRasterError, match="Two sets"):
        read_table(path)
    assert_clean(read_table(path, band_columns="r_*"))


def test_a_comma_that_could_be_either_mark_is_ambiguous_until_settled(tmp_path):
    path = write(tmp_path / "a.csv", [["y", 400, 410, 420], ["7", "1,234", "2,345", "3,456"]], delimiter=";")
    with pytest.raises(LVRasterError, match=r"line 2 .*'1,234' could be .*--decimal"):
        read_table(path)
    assert [read_table(path, decimal=mark).spectra[0, 0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([row[2:] for row in rows()[1:]], "looks like values"),
        ([*rows(), [*rows()[1], "1"]], "Line 6 .* 9 cells"),
        ([*rows(), rows()[1][:-1]], "Line 6 .* 7 cells"),
        ([*rows(), [*rows()[1][:-1], "0.2x"]], "line 6 .*'0.2x' is not a number"),
        (rows()[:1], "no rows"),
        ([[*rows()[0], "note"], *([i, *row, ""] for i, row in enumerate(rows()[1:]))], "row names, or a separator"),
        ([["Wavelength (nm)", "leaf1", "leaf2", "leaf3"], [400, 0.1, 0.2, 0.3]], "Transpose"),
        ([["", "a1", "a2", "a3"], *([nm, 1, 2, 3] for nm in (490, 665, 842))], "Both the header and column 1"),
        ([["band", "a1", "a2", "a3"], *([name, 1, 2, 3] for name in ("B2", "B4", "B8"))], "Both the header"),
        ([row[:2] for row in rows()], "no band columns"),
    ],
)
def test_refusals_name_the_cause(tmp_path, cells, message):
    with pytest.raises(LVRasterError, match=message):
        read_table(write(tmp_path / "a.csv", cells))


def test_dropped_rows_and_bands_are_counted_aloud(table, tmp_path):
    X, y = table[0].astype(object), table[1].astype(object)
    X[0, 3], X[1, 4], X[2, 5], X[::3, 9], y[5], y[6] = "NA", "", -9999, "#N/A", "n/a", -9999
    with pytest.warns(LVRasterWarning) as said:
        found = measurements(read_table(write_csv(tmp_path / "a.csv", X, lma=y)), "lma")
    assert "600 nm" in str(said[0].message)
    assert "Dropped 5 of 240 rows" in str(said[1].message)
    np.testing.assert_allclose(found.y, np.delete(table[1], [0, 1, 2, 5, 6]))


def test_labels_keep_their_digits_and_doubtful_points_are_announced(tmp_path):
    cells = [["a", "b", "n", 400, 410, 420], ["1.10", "1,10", "2.197", "0,1", "0,2", "0,3"]]
    with pytest.warns(LVRasterWarning, match="column 'n' .*--decimal"):
        assert list(read_table(write(tmp_path / "a.csv", cells, delimiter=";")).columns.values())[:2] == [["1.10"]] * 2
    assert read_table(tmp_path / "a.csv", decimal=",").numbers("n") == 2197


def test_a_few_bands_under_another_name_are_not_lost(table, tmp_path):
    names = [f"{'VNIR' if nm < 2300 else 'SWIR'}_{nm:g}" for nm in NM]
    path = write(tmp_path / "a.csv", [names, *table[0]])
    with pytest.raises(LVRasterError, match="Two sets"):
        read_table(path)
    np.testing.assert_array_equal(read_table(path, band_columns="VNIR_*,SWIR_*").wavelengths, NM)


def test_an_unlabelled_row_of_sums_is_pointed_out(table, tmp_path):
    path = write_csv(tmp_path / "a.csv", np.vstack([table[0], table[0].sum(axis=0)]), lma=[*table[1], table[1].sum()])
    with pytest.warns(LVRasterWarning, match="data row 241"):
        measurements(read_table(path), "lma")


def test_unstated_groups_are_pointed_out(table, tmp_path):
    path = write_csv(tmp_path / "a.csv", table[0], crown=np.arange(240) // 4, lma=table[1][::4].repeat(4))
    with pytest.warns(LVRasterWarning, match="--group crown"):
        measurements(read_table(path), "lma")


def test_written_text_stays_text_and_rows_keep_their_place(run, table, model, model_file, tmp_path):
    X = table[0][:5].copy()
    X[1, 2] = np.nan
    write_csv(tmp_path / "a.csv", X, NM, note=["=1+1", "@x", "-3.5", "+é", "007"], prediction="abcde")
    assert "1 of 5 rows" in run("predict", "a.csv", "-m", model_file, "-o", "out.csv").err
    header, *body = csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    assert header == ["note", "input_prediction", "prediction", "lower", "upper", "half_width", "novelty"]
    assert [row[0] for row in body] == ["'=1+1", "'@x", "-3.5", "'+é", "007"]
    np.testing.assert_allclose([float(row[2] or "nan") for row in body], model.predict(X), rtol=1e-9)


@pytest.fixture
def leaves(table):
    """One spectrum a column."""
    return pd.DataFrame(table[0][:7].T, NM, [f"leaf{number:03d}.asd" for number in range(7)])


@pytest.mark.parametrize(
    "save",
    [
        lambda frame, path: frame.to_csv(path, sep="\t"),
        lambda frame, path: frame.to_csv(path, index_label="Vlnová délka", sep=";", decimal=","),
        lambda frame, path: frame.to_csv(path, header=False, sep=" "),
        lambda frame, path: frame.rename(index="X{:g}".format).to_csv(path),
        lambda frame, path: frame.rename(index=lambda nm: nm / 1000).to_csv(path),
        lambda frame, path: frame.rename(index=lambda nm: 1e7 / nm).to_csv(path, index_label="Wavenumber"),
        lambda frame, path: frame.set_axis(range(1001, 1008), axis=1).to_csv(path, index_label="wavelength"),
        lambda frame, path: frame.assign(note="dry", Wavelength=NM).to_csv(path, index=False),
        lambda frame, path: frame.assign(FWHM=9, Mean=0.2).reset_index(names="wvl").to_csv(path),
    ],
)
def test_a_spectrum_in_each_column(leaves, tmp_path, save):
    save(leaves, tmp_path / "a.txt")
    found = read_table(tmp_path / "a.txt")
    np.testing.assert_allclose(found.spectra, leaves.T)
    np.testing.assert_allclose(found.wavelengths, NM)


def test_columns_in_a_data_frame_and_beside_a_sheet_of_notes(leaves, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["May"]}).to_excel(book, sheet_name="Read me")
        leaves.to_excel(book)
    for source in (leaves, leaves.T, tmp_path / "a.xlsx"):
        found = read_table(source)
        np.testing.assert_allclose(found.spectra, leaves.T)
        assert [*found.columns.values()] == [list(leaves)]


def test_a_long_table_and_an_unclear_one_are_refused(leaves, tmp_path):
    leaves.reset_index(names="nm").melt("nm").to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(LVRasterError, match="pivot"):
        read_table(tmp_path / "a.csv")
    leaves.set_axis(range(1001, 1008), axis=1).to_csv(tmp_path / "a.csv")
    with pytest.raises(LVRasterError, match="Both the header and column 1"):
        read_table(tmp_path / "a.csv")
    assert len(read_table(tmp_path / "a.csv", band_columns="1001:1007")) == NM.size


@pytest.mark.parametrize("form", ["V{}", "Band_{}"])
def test_numbered_samples_and_sorted_measurements_are_no_wavelengths(table, tmp_path, form):
    frame = pd.DataFrame(table[0], columns=map(form.format, range(1, NM.size + 1)))
    frame.insert(0, "id", range(400, 640))
    frame.insert(1, "yield", np.linspace(0.4, 2.5, 240))
    frame.to_csv(tmp_path / "a.csv", index=False)
    np.testing.assert_allclose(read_table(tmp_path / "a.csv").spectra, table[0])


@pytest.mark.parametrize(
    ("name", "content", "maker"),
    [
        ("a.asd", b"", "ASD"),
        ("a.001", b"as7\0\0\0", "ASD"),
        ("a.txt", b"Comment: \r\nVersion: 2.2\r\nWvl\tRad.\n", "Spectral Evolution"),
        ("a.sig", b"/*** Spectra Vista SIG Data ***/", "SVC"),
        ("a.0", b"\n\n\xfe\xfe", "OPUS"),
    ],
)
def test_an_instruments_own_file_is_named(run, tmp_path, name, content, maker):
    (tmp_path / name).write_bytes(content)
    assert maker in run("info", name, status=1).err


SENTINEL = {"B2": 492, "B3": 560, "B8": 833, "B5": 704, "B8A": 865, "B11": 1614}


@pytest.mark.parametrize("names", [list(SENTINEL), sorted(SENTINEL), list(SENTINEL)[::-1]])
def test_wavelengths_follow_the_columns_or_their_names(tmp_path, names):
    centres = [SENTINEL[name] for name in names]
    path = write(tmp_path / "a.csv", [names, centres])
    listing = write(tmp_path / "nm.csv", [["band", "nm"], ["B01", 443], *SENTINEL.items()])
    by_name = ",".join(f"{name}={nm}" for name, nm in SENTINEL.items())
    for given in (centres, listing, by_name, pd.Series(SENTINEL)):
        found = read_table(path, wavelengths=given)
        assert (found.spectra[0].tolist(), found.wavelengths.tolist(), found.bands.names) == (
            centres,
            centres,
            (*names,),
        )


def test_ascending_wavelengths_for_shuffled_columns_are_announced(tmp_path):
    as_text = sorted(range(1, 13), key=str)
    path = write(tmp_path / "a.csv", [[f"Band_{number}" for number in as_text], as_text])
    with pytest.warns(LVRasterWarning, match="follow the numbers: Band_10=1000"):
        found = read_table(path, wavelengths="100:1200")
    assert found.spectra[0].tolist() == (found.wavelengths / 100).tolist() == list(range(1, 13))
    modis = write(tmp_path / "a.csv", [["b3", "b4", "b1", "b2"], [469, 555, 645, 858]])
    with pytest.warns(LVRasterWarning, match="as they stand: b3=469"):
        found = read_table(modis, wavelengths="469,555,645,858")
    np.testing.assert_array_equal(found.spectra[0], found.wavelengths)


def test_chosen_columns_keep_the_order_asked_for(tmp_path):
    path = write(tmp_path / "a.csv", [["blue", "green", "red"], [490, 560, 665]])
    found = read_table(path, band_columns="red,green,blue", wavelengths="665,560,490")
    np.testing.assert_array_equal(found.spectra[0], found.wavelengths)


def test_the_advice_on_wavenumbers_works(tmp_path):
    path = write(tmp_path / "a.csv", [["8,000", "6,000", "4,000"], [1, 2, 3]])
    with pytest.warns(LVRasterWarning, match="--wavelengths cm-1 .* 8000:4000cm-1"):
        read_table(path)
    for given in ("cm-1", "8000:4000cm-1"):
        np.testing.assert_allclose(read_table(path, wavelengths=given).wavelengths, [1250, 1666.666667, 2500])


def test_bands_named_unlike_the_rest_are_not_lost_silently(tmp_path):
    with pytest.warns(LVRasterWarning, match="B5_edge: not taken"):
        read_table(write(tmp_path / "a.csv", [["B2", "B3", "B4", "B5_edge"], [1, 2, 3, 4]]))
    with pytest.raises(LVRasterError, match="different units"):
        read_table(
            write(tmp_path / "a.csv", [[*range(900, 1000, 5), 1, 1.01, 1.02, 1.03], range(24)]), band_columns="*"
        )


@pytest.mark.parametrize(
    ("cells", "values"),
    [("33.6%;5 %;", [33.6, 5, np.nan]), ("33,6%;5,5;7", [33.6, 5.5, 7]), ("33.6%;0.2;0.4", [0.336, 0.2, 0.4])],
)
def test_a_percent_sign_is_a_unit_unless_the_other_cells_are_fractions(tmp_path, cells, values):
    mark = "," if "," in cells else "."
    body = ([cell, *(f"0{mark}{digit}" for digit in "123")] for cell in cells.split(";"))
    found = read_table(write(tmp_path / "a.csv", [["water", 400, 410, 420], *body], delimiter=";"))
    with pytest.warns(LVRasterWarning, match=f"33.6% is read as {values[0]}"):
        np.testing.assert_allclose(found.numbers("water"), values)


def test_a_percent_typed_into_one_cell_of_a_workbook(tmp_path):
    workbook = openpyxl.Workbook()
    for row in rows(float, float):
        workbook.active.append(row)
    workbook.active["B2"], workbook.active["B2"].number_format = 0.415, "0.0%"
    workbook.save(tmp_path / "a.xlsx")
    assert_clean(read_table(tmp_path / "a.xlsx"))
