"""Texas's school bond elections and district finances, which ship with the package."""

import warnings
from importlib import resources
from typing import NamedTuple

import pandas as pd

from dynrd.ballots.build import build_panel
from dynrd.core.exceptions import EstimationWarning

FIRST_DAY = "1997-09-01"


class TexasTables(NamedTuple):
    """What `load_texas_tables` returns."""

    finances: pd.DataFrame
    bonds: pd.DataFrame


def load_texas_tables() -> TexasTables:
    """Give the real finances and bond elections of Texas's school districts, as two tables.

    The records are those of the Texas Education Agency and the Texas Bond Review Board.
    DataWiseGus compiled them (GusAI40/texas-isd-finances on GitHub) under the MIT licence, which
    is installed beside the files. They have not been compared with the agencies' own copies.

    Returns
    -------
    finances : DataFrame
        A row for each ``district`` and fiscal ``year``, 2009 to 2025, for 1,201 districts and
        charter schools: the enrolment, ``pupils``, and in 2024 dollars a pupil ``debt_service``,
        ``instruction``, ``security`` and ``federal_revenue``.
    bonds : DataFrame
        A row for each of 4,992 propositions, 1958 to May 2026: the ``district``, ``date`` and
        ``question``; its ``purpose``, by the compiler's keyword rule; the ``amount`` asked, in the
        dollars of its year; the votes ``yes`` and ``no``; and whether it ``passed``.

    Notes
    -----
    A bond needs a majority, so ties fail. 994 propositions have a result but no tally. One stadium
    bond is recorded as passed with 733 votes to 741, and one row is there twice. Two districts
    with votes have no finances. A question that names both a gymnasium and classrooms counts as
    ``athletics``.

    Examples
    --------
    >>> from dynrd import datasets
    >>> finances, bonds = datasets.load_texas_tables()
    >>> finances.shape, bonds.shape
    ((20122, 7), (4992, 8))
    """
    return TexasTables(_read("finances"), _read("bonds"))


def load_texas() -> pd.DataFrame:
    """Give the panel of Texas's real school bonds, ready for a model.

    It is `build_panel` of the tables of `load_texas_tables`, which gives their sources. The
    placebos of debt service reject on this data, so its effects illustrate the method and are no
    finding about Texas.

    Returns
    -------
    DataFrame
        A row for each ``district`` and fiscal ``year``, with the finances, the columns of the
        year's vote, its ``margin`` (the share of yes votes less a half) and those that
        `build_panel` adds.

    Notes
    -----
    These choices are made:

    - A fiscal year ends in August, so a November vote counts in the next calendar year's.
    - Votes are on record from fiscal 1998 to 2026. The record is thin before then, and is left out.
      Within that span, a district with no proposition in a year held none.
    - A year's vote is the question that did best on its first ballot. A pass on a later ballot of
      that year is marked in ``passed_later``. Every purpose counts as the same treatment.
    - A vote without a tally has no margin. It is not studied, but counts in histories.
    - The two districts without finances keep their votes.

    Examples
    --------
    >>> from dynrd import datasets
    >>> int(datasets.load_texas()["margin"].count())
    2727
    """
    finances, bonds = load_texas_tables()
    bonds = bonds[bonds["date"] >= FIRST_DAY]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There are votes but no outcomes", EstimationWarning)
        return build_panel(
            finances,
            bonds.assign(margin=bonds["yes"] / (bonds["yes"] + bonds["no"]) - 0.5),
            unit="district",
            time="year",
            date="date",
            year_end=8,
            running="margin",
            treatment="passed",
            keep="first",
        )


def _read(name: str) -> pd.DataFrame:
    with (resources.files("dynrd.datasets") / "texas_files" / f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip", dtype={"district": str})
