"""A panel saved as people save it, and read by pandas, is never misread in silence."""

import io
import itertools

import pandas as pd
import pytest

from dynrd import DataError, FormulaError
from tests.helpers import assert_same, fit

OPTIONS = {"window": (-1, 2), "lookback": 1, "cutoff": 50}
NUMBERS = {
    "plain": lambda value, digits: f"{value:.{digits}f}",
    "grouped": lambda value, digits: f"{value:,.{digits}f}",
    "decimal comma": lambda value, digits: f"{value:.{digits}f}".replace(".", ","),
    "european": lambda value, digits: f"{value:,.{digits}f}".translate(str.maketrans(",.", ".,")),
    "french": lambda value, digits: f"{value:,.{digits}f}".translate(str.maketrans(",.", "\xa0,")),
    "scientific": lambda value, digits: f"{value:.8E}",
}
DATES = [
    "%Y",
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d %b %Y",
    "%Y-%m-%d %H:%M:%S",
    "%Y%m%d",
]


@pytest.fixture
def panel(data):
    data = data[data.district <= 100]
    return data.assign(
        district="Cañón " + data.district.astype(str),
        year=pd.to_datetime((1990 + data.year).astype(str) + "-11-23"),
        price=(1200 + 400 * data.price).round(2),
        vote_margin=(50 + 50 * data.vote_margin).round(1),
    )


def spelled(panel, numbers="plain", dates="%Y", missing=""):
    spell = NUMBERS[numbers]
    return panel.assign(
        price=[spell(value, 2) for value in panel.price],
        vote_margin=[missing if pd.isna(value) else spell(value, 1) for value in panel.vote_margin],
        year=panel.year.dt.strftime(dates),
    )


@pytest.mark.parametrize(
    ("numbers", "dates", "encoding", "separator", "missing"),
    zip(
        [*NUMBERS, *NUMBERS],
        itertools.cycle(DATES),
        itertools.cycle(["utf-8", "utf-8-sig", "cp1252", "utf-16", "latin-1"]),
        itertools.cycle(",;\t"),
        itertools.cycle(["", ".", "NA", "n/a", " "]),
    ),
)
def test_csv(panel, numbers, dates, encoding, separator, missing):
    text = spelled(panel, numbers, dates, missing).to_csv(
        index=False, sep=separator, lineterminator="\r\n"
    )
    content = (text + (separator * 5 + "\r\n") * 3).encode(encoding)
    read = pd.read_csv(io.BytesIO(content), sep=separator, encoding=encoding)
    assert_same(fit(read, **OPTIONS), fit(panel, **OPTIONS))


@pytest.mark.parametrize("numbers", [None, "grouped", "decimal comma"])
def test_excel_with_blank_rows_and_some_cells_as_text(panel, tmp_path, numbers):
    sheet = panel.astype(object)
    if numbers:
        sheet.iloc[::2, 2] = spelled(panel, numbers).price[::2]
    sheet = sheet.reindex([*sheet.index[:50], -1, *sheet.index[50:], -2])
    sheet.to_excel(tmp_path / "panel.xlsx", index=False)
    assert_same(fit(pd.read_excel(tmp_path / "panel.xlsx"), **OPTIONS), fit(panel, **OPTIONS))


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text.replace(",", ";"),
        lambda text: "School bonds,,,,,\n" + text,
        lambda text: text + text.splitlines()[0] + "\n",
        lambda text: text + "Total,,99999,,,\n",
        lambda text: text.replace("Cañón 7,", "cañón 7,", 1),
        lambda text: text.replace("-11-23,", ",", 5),
    ],
    ids=["separator", "title", "second header", "total row", "retyped label", "mixed dates"],
)
def test_what_pandas_cannot_put_right_is_refused(panel, damage):
    read = pd.read_csv(io.StringIO(damage(panel.to_csv(index=False))))
    with pytest.raises((DataError, FormulaError)):
        fit(read, **OPTIONS)
