"""Spectra, measurements and plots give one result, however they are saved or typed."""

import csv
import unicodedata

import numpy as np
import openpyxl
import pytest
from pyproj import Transformer

from lvraster import extract, measurements, read_table
from tests.builders import NM, UTM, write_geotiff

CENTRES = [970.5, 980, 990, 1000, 1010, 1020.5]
SPECTRA = np.round(np.random.default_rng(1).uniform(0.1, 0.5, (8, 1)) + np.linspace(0, 0.05, 6) ** 0.5, 4)
IDS = [f"Çay {number}" for number in range(8)]
LMA = [41.5, 1234.5, 80.25, 7.25, 2.5, 63.75, 12.5, 5.5]

SPELLINGS = [
    "{:.10g}".format,
    "{:,.10g}".format,
    "{:.9E}".format,
    " {:.10g} ".format,
    "{:+.8f}".format,
    lambda value: f"{value:,.10g}".replace(",", "\u202f"),
    lambda value: f"{value:.10g}".removeprefix("0"),
]
HEADINGS = ["{:g}", "{:,g}", "X{:g}", "{:g} nm", "R_{:.2f}", "{:,.1f} (nm)"]


class Typist:
    """One person's habits, drawn from a seed."""

    def __init__(self, seed, folder):
        self.rng, self.folder = np.random.default_rng(seed), folder
        self.marks = self.pick([{}, str.maketrans(".,", ",.")])

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def number(self, value, *more_spellings):
        return self.pick([*SPELLINGS, *more_spellings])(value).translate(self.marks)

    def text(self, value):
        return self.pick([str, str.upper, " {} ".format, lambda text: unicodedata.normalize("NFD", text)])(value)

    def save(self, name, header, body):
        rows = [
            *self.pick([[], [["Campaign 3"], []]]),
            header,
            *body[:2],
            *self.pick([[], [[]], [[""] * 3]]),
            *body[2:],
        ]
        if self.rng.random() < 0.3:
            workbook = openpyxl.Workbook()
            workbook.active.append(["See the next sheet"])
            sheet = workbook.create_sheet()
            for row in rows:
                sheet.append(row)
            workbook.save(self.folder / f"{name}.xlsx")
            return self.folder / f"{name}.xlsx"
        with (self.folder / f"{name}.csv").open(
            "w", encoding=self.pick(["utf-8", "utf-8-sig", "utf-16"]), newline=""
        ) as file:
            dialect = {"delimiter": self.pick(",;\t"), "lineterminator": self.pick(["\n", "\r\n", "\r"])}
            csv.writer(file, quoting=self.pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), **dialect).writerows(rows)
        return self.folder / f"{name}.csv"

    def measured(self):
        body = [[self.text(IDS[row]), self.number(LMA[row])] for row in self.rng.permutation(8)]
        return {"join": self.save("lab", [self.text("plot"), self.text("lma")], body), "on": "plot"}


@pytest.mark.parametrize("seed", range(60))
def test_spectra_and_their_measurements(tmp_path, seed):
    typist = Typist(seed, tmp_path)
    form = typist.pick(HEADINGS)
    labels = [form.format(centre).translate(typist.marks) for centre in CENTRES]
    cells = [[typist.number(value, "{:.2%}".format) for value in spectrum] for spectrum in SPECTRA]
    rows = [[typist.text("plot"), *labels], *([plot, *row] for plot, row in zip(IDS, cells, strict=True))]
    if typist.rng.random() < 0.3:
        rows[0][0] = "Wavelength"
        rows = [list(column) for column in zip(*rows, strict=True)]
    found = measurements(read_table(typist.save("spectra", rows[0], rows[1:]), **typist.measured()), "lma")
    assert (found.wavelengths.tolist(), found.y.tolist()) == (CENTRES, LMA)
    np.testing.assert_allclose(found.X, SPECTRA)


@pytest.mark.parametrize("seed", range(30))
def test_plots_and_their_measurements(tmp_path, seed):
    typist = Typist(seed, tmp_path)
    scene = write_geotiff(tmp_path / "scene.tif", SPECTRA.T[:, None].astype("f4"), NM[:6])
    x, y = UTM @ (np.arange(8) + 0.5, np.full(8, 0.5))
    crs, names = typist.pick(
        [(4326, ("lon", "lat")), (4326, ("Longitude", "Latitude")), (32633, ("Easting", "Northing"))]
    )
    x, y = Transformer.from_crs(32633, crs, always_xy=True).transform(x + 0.25, y + 0.25)
    body = [[typist.number(north), plot, typist.number(east)] for plot, east, north in zip(IDS, x, y, strict=True)]
    plots = typist.save("plots", [typist.text(name) for name in (names[1], "plot", names[0])], body)
    found = measurements(extract(scene, plots, reference_crs=crs, **typist.measured()), "lma")
    assert found.y.tolist() == LMA
    np.testing.assert_allclose(found.X, SPECTRA, rtol=1e-6)
