"""Texas's school bond elections and district finances, read from their compiler's files."""

import json
from typing import Any

import pandas as pd

from dynrd.datasets.bond_panel import BondTables, bond_panel
from dynrd.datasets.texas_source import read_file
from dynrd.diagnostics.raising import internal_calls

FIRST_DAY = "1997-09-01"
FINANCE_FIELDS = {
    "pupils": "enrollment",
    "debt_service": "debt_ps",
    "instruction": "instruction_ps",
    "security": "security_ps",
    "federal_revenue": "federal_ps",
}

# Pickles of the tables from version 0.3 look their class up under this name.
TexasTables = BondTables


def load_texas_tables() -> BondTables:
    """Load the real finances and bond elections of Texas's school districts, as two tables.

    The records are those of the Texas Education Agency and the Texas Bond Review Board.
    DataWiseGus compiled them (GusAI40/texas-isd-finances on GitHub) under the MIT license. They
    have not been compared with the agencies' own copies.

    The records are not part of dynrd. If the environment variable ``DYNRD_DATA`` names a folder
    with ``texas/bond_data.json`` and ``texas/trend_data.json``, those files are read. Otherwise
    the first call downloads them (4 MB) from the folder ``static`` of that repository, at commit
    b44cd9f, and keeps them in ``pooch.os_cache("dynrd")``, so that later calls need no network.
    ``DYNRD_DATA_URL`` replaces the address of that folder, for example with a mirror's, and may
    include a user name and password. After a temporary server error, dynrd tries twice more.

    Returns
    -------
    finances : DataFrame
        A row for each ``district`` and fiscal ``year``, 2009 to 2025, for 1,201 districts and
        charter schools: the enrollment, ``pupils``, and in 2024 dollars per pupil ``debt_service``,
        ``instruction``, ``security`` and ``federal_revenue``.
    bonds : DataFrame
        A row for each of 4,992 propositions, 1958 to May 2026: the ``district``, ``date`` and
        ``question``; its ``purpose``, by the compiler's keyword rule; the ``amount`` asked, in the
        dollars of its year; the votes ``yes`` and ``no``; and whether it ``passed``.

    Raises
    ------
    DataError
        If a file cannot be downloaded or cached, or does not have the expected SHA-256 hash.

    Notes
    -----
    A bond needs a majority, so ties fail. 994 propositions have a result but no tally. One stadium
    bond is recorded as passed with 733 votes to 741, and one row is there twice. Two districts
    with votes have no finances. A question that names both a gymnasium and classrooms counts as
    ``athletics``.

    Examples
    --------
    >>> from dynrd import datasets
    >>> finances, bonds = datasets.load_texas_tables()  # doctest: +SKIP
    >>> finances.shape, bonds.shape  # doctest: +SKIP
    ((20122, 7), (4992, 8))
    """
    return BondTables(
        _finances(_districts("trend_data.json")), _bonds(_districts("bond_data.json"))
    )


def load_texas() -> pd.DataFrame:
    """Load the panel of Texas's real school bonds, ready for a model.

    It is `build_panel` of the tables of `load_texas_tables`, which gives their sources and
    explains the download that the first call may need. Narrow winners already paid more debt
    service before the vote, and the placebo test rejects in many specifications. The estimates
    therefore illustrate the method, and are not findings about Texas.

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
    - Votes are on record from fiscal 1998 to 2026. The sparse earlier record is left out.
      Within that span, a district with no proposition in a year held none.
    - A year's vote is the question that did best on its first ballot. A pass on a later ballot of
      that year is marked in ``passed_later``. Every purpose counts as the same treatment.
    - A vote without a tally has no margin. It is not studied, but counts in histories.
    - The two districts without finances keep their votes.

    Examples
    --------
    >>> from dynrd import datasets
    >>> int(datasets.load_texas()["margin"].count())  # doctest: +SKIP
    2727
    """
    finances, bonds = load_texas_tables()
    with internal_calls():
        # The files are fixed, and the one warning is about the two districts without finances.
        return bond_panel(finances, bonds[bonds["date"] >= FIRST_DAY])


def _districts(name: str) -> dict[str, Any]:
    """Return the records in the file `name`, by district number."""
    return json.loads(read_file(name))["districts"]


def _finances(districts: dict[str, Any]) -> pd.DataFrame:
    """Build the table of finances, with a row for each district and fiscal year."""
    rows = [
        {"district": number, "year": year}
        | {column: district["series"][field][i] for column, field in FINANCE_FIELDS.items()}
        for number, district in districts.items()
        for i, year in enumerate(district["years"])
    ]
    return _with_integers(pd.DataFrame(rows))


def _bonds(districts: dict[str, Any]) -> pd.DataFrame:
    """Build the table of bond elections, with a row for each proposition."""
    rows = [
        {
            "district": number,
            "date": election["date"],
            "question": election["purpose"],
            "purpose": election["category"],
            "amount": election["amount"],
            # Where no tally was reported, the file has a placeholder.
            "yes": election["for"] if election["votes_reported"] else None,
            "no": election["against"] if election["votes_reported"] else None,
            "passed": int(election["passed"]),
        }
        for number, district in districts.items()
        for election in district["elections"]
    ]
    return _with_integers(pd.DataFrame(rows))


def _with_integers(table: pd.DataFrame) -> pd.DataFrame:
    """Store as integers the columns that hold only whole numbers, which the files write as 12.0."""
    is_whole = (table.select_dtypes("float") % 1 == 0).all()
    return table.astype(dict.fromkeys(is_whole.index[is_whole], "int64"))
