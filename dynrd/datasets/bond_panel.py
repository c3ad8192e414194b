"""The tables and the panel that the real and the simulated school bonds have in common."""

from typing import NamedTuple

import pandas as pd

from dynrd.panels import build_panel


class BondTables(NamedTuple):
    """School districts' yearly finances, and the questions on their bond ballots."""

    finances: pd.DataFrame
    bonds: pd.DataFrame


def bond_panel(finances: pd.DataFrame, bonds: pd.DataFrame) -> pd.DataFrame:
    """Join each district's first ballot of a fiscal year, which ends in August, to its finances."""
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
