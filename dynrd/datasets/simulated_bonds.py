"""Simulated school bonds, which have known effects and the same columns as the Texas tables."""

import numpy as np
import pandas as pd

from dynrd.datasets.bond_panel import BondTables, bond_panel
from dynrd.datasets.bond_process import EFFECTS, average_effect, simulate_bond_tables

SEED = 0
EVENT_TIMES = range(-15, 16)


def load_simulated_bond_tables() -> BondTables:
    """Load the finances and bond elections of simulated school districts, as two tables.

    The data is not real. It is one fixed draw from a process with known effects, which
    `load_simulated_bonds` describes. The columns are those of `load_texas_tables`.

    Returns
    -------
    finances : DataFrame
        A row for each of 1,000 districts, ``district``, and each fiscal ``year`` from 2009 to 2025:
        the enrollment, ``pupils``, and in dollars per pupil ``debt_service``, ``instruction``,
        ``security`` and ``federal_revenue``. A fiscal year ends in August.
    bonds : DataFrame
        A row for each question on a ballot, from November 2006 to May 2025: the ``district``,
        ``date``, ``question`` and ``purpose``; the ``amount`` asked, in dollars; the votes ``yes``
        and ``no``; and whether it ``passed``, which takes a majority.

    Notes
    -----
    Elections are held in November and May. A ballot has up to four questions, each with a
    different purpose. Districts that lose often try again, some within the same fiscal year.

    Examples
    --------
    >>> from dynrd import datasets
    >>> finances, bonds = datasets.load_simulated_bond_tables()
    >>> list(bonds.columns)
    ['district', 'date', 'question', 'purpose', 'amount', 'yes', 'no', 'passed']
    """
    return simulate_bond_tables(SEED)


def load_simulated_bonds() -> pd.DataFrame:
    """Load a panel of simulated school bonds, ready for a model, with its true effects.

    The data is not real. The panel is built from `load_simulated_bond_tables` just as `load_texas`
    is built from the Texas tables, and has the same columns.

    Returns
    -------
    DataFrame
        A row for each ``district`` and fiscal ``year``, with the finances, the question that did
        best on the year's first ballot, its ``margin`` (the share of yes votes less a half) and
        the columns that `build_panel` adds. ``attrs["true_effects"][outcome][tau]`` is the true
        average direct effect at the cutoff, ``tau`` years after the vote, for ``tau`` from -15
        to 15.

    Notes
    -----
    Passing a question raises ``debt_service`` from the year of the vote on. It also raises
    ``instruction`` and ``security``, and has no effect on ``federal_revenue`` or ``pupils``. Every
    effect is constant from the third year after the vote.

    The effect on ``debt_service`` is linear in the log of the enrollment in the year before the
    vote, ``np.log(lag(pupils))``. Its slope is -300 at every event time from 0 on, and a district
    of 1,500 pupils has the average effect. No other effect depends on enrollment.

    The effects of several questions add up. A question's effects, and that slope, are the average
    ones times 1.25 for ``buildings & other``, 0.75 for ``athletics``, and 0.5 for ``technology``
    and ``buses``. These factors average 1 among the panel's votes at the cutoff.

    Examples
    --------
    >>> from dynrd import datasets
    >>> truth = datasets.load_simulated_bonds().attrs["true_effects"]
    >>> [truth["debt_service"][tau] for tau in range(-1, 5)]
    [0.0, 800.0, 1050.0, 1200.0, 1250.0, 1250.0]
    """
    return simulate_bond_panel(SEED)


def simulate_bond_panel(seed: int) -> pd.DataFrame:
    """Draw a panel like that of `load_simulated_bonds` from any seed."""
    panel = bond_panel(*simulate_bond_tables(seed))
    panel.attrs["source"] = "Simulated by dynrd. These are not real school districts."
    panel.attrs["true_effects"] = {
        name: {tau: float(average_effect(name, np.array(tau))) for tau in EVENT_TIMES}
        for name in EFFECTS
    }
    return panel
