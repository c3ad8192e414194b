"""Example panels: simulated ones with known effects, and real ones from Texas and the House."""

import pandas as pd

from dynrd.core.exceptions import import_extra
from dynrd.datasets.simulated_bonds import load_simulated_bond_tables, load_simulated_bonds
from dynrd.datasets.texas import load_texas, load_texas_tables
from dynrd.simulation import process

__all__ = [
    "load_house",
    "load_referenda",
    "load_simulated_bond_tables",
    "load_simulated_bonds",
    "load_texas",
    "load_texas_tables",
]


def load_referenda() -> pd.DataFrame:
    """Load simulated school referenda, about as many as in the paper's application.

    The data is not real. It is one fixed draw of `dynrd.simulate`, in which a pass raises the
    price by about 0.4, fading to about 0 after four years.

    Returns
    -------
    DataFrame
        A row for each ``district`` and ``year``, with ``price``, ``approve``, ``vote_margin``
        (missing without a vote) and ``cohort`` (six groups of years).

    Examples
    --------
    >>> from dynrd import datasets
    >>> list(datasets.load_referenda().columns)
    ['district', 'year', 'price', 'approve', 'vote_margin', 'cohort']
    """
    data = process.referenda().data
    data.attrs["source"] = "Simulated by dynrd. These are not real referenda."
    return data


def load_house() -> pd.DataFrame:
    """Load real elections to the United States House of Representatives, 1948 to 1990.

    They come from the optional ``causaldata`` package. The elections just after each
    redistricting (1952, 1962, 1972, 1982) are absent.

    Returns
    -------
    DataFrame
        A row for each ``district`` (named with its state) and election ``year``, with the
        ``state``, the winner's ADA ``score`` (0 to 100, higher is more liberal; the mean over the
        term's sessions), whether a ``democrat`` won, and ``demvoteshare``, with cutoff 0.5.

    References
    ----------
    David S. Lee, Enrico Moretti and Matthew J. Butler (2004), "Do Voters Affect or Elect
    Policies? Evidence from the U.S. House", *Quarterly Journal of Economics* 119(3).

    Examples
    --------
    >>> from dynrd import datasets
    >>> datasets.load_house().shape
    (7142, 6)
    """
    causaldata = import_extra("causaldata", "examples", "load_house")
    sessions = causaldata.close_elections_lmb.load_pandas().data
    state = sessions["state"].astype(str).str.replace(r"^\d+: *", "", regex=True)
    sessions = sessions.assign(
        state=state,
        district=state + " " + sessions["district"].astype(int).astype(str),
        year=sessions["year"].astype(int),
        score=sessions["score"].astype(float),
    )
    elections = sessions.groupby(["state", "district", "year"], as_index=False).agg(
        score=("score", "mean"),
        democrat=("democrat", "first"),
        demvoteshare=("demvoteshare", "first"),
    )
    return elections.astype({"democrat": int})
