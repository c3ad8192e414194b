"""Measure the family-wise error rate and the power of ``adjusted_pvalues``, on simulated data.

Run ``python tests/benchmarks/familywise.py``. Each draw has six outcomes, whose shocks have a
correlation of 0.7, on 600 districts and 14 years with about 1,800 votes. The outcomes are fitted by
the joint method, and their average effects over event times 0 to 2 are tested at the 5% level.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from dynrd import DynamicRD

N_DISTRICTS, N_YEARS, CORRELATION, EFFECT = 600, 14, 0.7, 0.5
OUTCOMES = [f"y{i}" for i in range(1, 7)]

DESIGNS = {
    "independent votes": {},
    "clustered": {"n_regions": 60},
    "heavy tails, curved, missing": {"is_hard": True},
}


def panel(seed, effect=0.0, n_regions=None, is_hard=False):
    """Draw a panel in which each pass raises the first three outcomes for good, by `effect`.

    With regions, the districts of a region share half of the variance of their shocks, and most of
    that of their margins, so that standard errors have to be clustered. The hard design has t(3)
    shocks, outcomes that curve with the margin, and a tenth of each outcome missing at random.
    """
    rng, shape = np.random.default_rng(seed), (N_DISTRICTS, N_YEARS)
    district, year = np.indices(shape)
    region = district % (n_regions or N_DISTRICTS)

    def by_district_and_region(share_of_region):
        own = rng.standard_t(3, shape) / 3**0.5 if is_hard else rng.normal(size=shape)
        if n_regions is None:
            return own
        common = rng.normal(size=shape)[region, year]
        return (1 - share_of_region) ** 0.5 * own + share_of_region**0.5 * common

    margin = np.where(rng.random(shape) < 0.21, 0.1 * by_district_and_region(0.8), np.nan)
    columns = {"district": district, "year": year, "region": region}
    columns |= {"margin": margin, "passed": margin > 0}
    common = CORRELATION**0.5 * by_district_and_region(0.5)
    for i, name in enumerate(OUTCOMES):
        outcome = common + (1 - CORRELATION) ** 0.5 * by_district_and_region(0.5)
        if i < 3:
            outcome += effect * (margin > 0).cumsum(axis=1)
        if is_hard:
            outcome += np.nan_to_num(np.sin(10 * margin)).cumsum(axis=1)
            outcome[rng.random(shape) < 0.1] = np.nan
        columns[name] = outcome
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def rejections(seed, effect=0.0, **design):
    """Return which outcomes each method rejects in one draw."""
    formula = f"{' + '.join(OUTCOMES)} ~ passed + own_lag() | margin"
    data, options = panel(seed, effect, **design), {}
    if "n_regions" in design:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}
    model = DynamicRD.from_formula(formula, data, unit="district", time="year", window=(0, 2))
    tests = model.fit(method="joint", **options).adjusted_pvalues()
    return {
        "unadjusted": tests["pvalue"].to_numpy() < 0.05,
        "Holm": multipletests(tests["pvalue"], 0.05, "holm")[0],
        "Romano-Wolf": tests["pvalue_adjusted"].to_numpy() < 0.05,
    }


def rates(draws, effect=0.0, **design):
    """Return each method's family-wise error rate, and the share of real effects that it finds."""
    found = [rejections(seed, effect, **design) for seed in range(draws)]
    n_real, table = (3 if effect else 0), {}
    for method in found[0]:
        rejects = np.array([draw[method] for draw in found])
        table[method] = {"error rate": rejects[:, n_real:].any(axis=1).mean()}
        if n_real:
            table[method]["power"] = rejects[:, :n_real].mean()
    return pd.DataFrame(table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore")
    for name, design in DESIGNS.items():
        print(f"{name}: no effect, {draws:,} draws\n{rates(draws, **design).round(3)}")
        powered = rates(draws // 4, EFFECT, **design).round(3)
        print(f"{name}: an effect on three outcomes, {draws // 4:,} draws\n{powered}", flush=True)
