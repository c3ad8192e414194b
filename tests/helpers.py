"""Shortcuts, and references that share no code with dynrd."""

import contextlib
import inspect
import io
import subprocess
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import rdrobust

from dynrd import DataError, DynamicRD, EstimationWarning, build_panel

POOLED = "price ~ approve | vote_margin"
COHORTS = POOLED + " + cohort"
RECOMMENDED = {
    "formula": "debt_service ~ passed + lag(debt_service) | margin",
    "cohorts": 6,
    "time_effects": True,
    "method": "joint",
    "cov_type": "cluster",
}

_FIT_OPTIONS = set(inspect.signature(DynamicRD.fit).parameters)


def fit(data, formula=POOLED, **options):
    """Send each option to from_formula or to fit, whichever takes it."""
    of_fit = {name: options.pop(name) for name in _FIT_OPTIONS & set(options)}
    return DynamicRD.from_formula(formula, data, **options).fit(**of_fit)


def assert_same(results, expected, scale=1, rtol=1e-9):
    """Compare estimates and errors, on the scale of the errors."""
    assert list(results.params.index) == list(expected.params.index)
    atol = rtol * abs(scale) * expected.bse.min()
    np.testing.assert_allclose(results.params, scale * expected.params, rtol, atol)
    np.testing.assert_allclose(results.bse, abs(scale) * expected.bse, rtol)
    assert results.nobs == expected.nobs


@contextlib.contextmanager
def refused(*fragments, error=DataError):
    """Expect an error whose message has every fragment."""
    with pytest.raises(error) as caught:
        yield
    for fragment in fragments:
        assert fragment in str(caught.value)


def warned(data, *codes, formula=POOLED, **options):
    """Fit, expecting warnings with exactly these codes, which the summary must show too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit(data, formula, **options)
    assert {warning.message.diagnostic.code for warning in caught} == set(codes)
    for code in codes:
        assert f"Warning ({code})" in flat(results.summary())
    return results


def peak_memory(run):
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def flat(summary):
    return " ".join(str(summary).split())


def at(data, column, offset):
    """Give `column` in the same district `offset` years after each row, by a merge."""
    other = data[["district", "year", column]].assign(year=data["year"] - offset)
    return data[["district", "year"]].merge(other, how="left")[column].to_numpy(float)


def cell(data, tau, lookback=3):
    """Give the usable votes at `tau`, with the level Y, the growth W and clean D."""
    history = sum((at(data, "approve", -lag) for lag in range(1, lookback + 1)), 0.0)
    later = sum((at(data, "approve", lead) for lead in range(1, tau + 1)), 0.0 * data["approve"])
    level, end = at(data, "price", min(tau, 0)), at(data, "price", tau)
    votes = data.assign(x=data["vote_margin"], Y=level, D=1.0 * (later == 0))
    votes = votes.assign(W=(end - level) * votes["D"])
    return votes[(history == 0) & votes[["x", "W"]].notna().all(axis=1) & later.notna()]


def intercept(votes, column, h, p=1, kernel="triangular", weights=1.0):
    """Fit one side by numpy's weighted polyfit."""
    u = votes["x"].to_numpy() / h
    shape = {"triangular": 1 - abs(u), "epanechnikov": 1 - u * u, "uniform": np.ones(len(u))}
    weight = shape[kernel] * (abs(u) <= 1) * np.asarray(weights)
    return np.polynomial.polynomial.polyfit(u, votes[column], p, w=np.sqrt(weight))[0]


def linearized(votes, h, p=1, kernel="triangular", weights=None):
    """Give the outcome whose static RD is the direct effect: Y + eta + (W - eta D) / mD."""
    z = pd.Series(np.nan, votes.index)
    for width, side in zip(
        np.broadcast_to(h, 2), (votes[votes.x < 0], votes[votes.x >= 0]), strict=False
    ):
        weight = 1.0 if weights is None else side[weights]
        growth, clean = (intercept(side, name, width, p, kernel, weight) for name in "WD")
        z[side.index] = side.Y + growth / clean + (side.W - growth / clean * side.D) / clean
    return z


def static_rd(y, x, **options):
    """Call rdrobust, and name its numbers as dynrd does."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        found = rdrobust.rdrobust(np.asarray(y, float), np.asarray(x, float), **options)
    coef, se, widths = (np.asarray(table, float) for table in (found.coef, found.se, found.bws))
    numbers = {
        "estimate": coef[1, 0],
        "se": se[2, 0],
        "conventional": coef[0, 0],
        "conventional_se": se[0, 0],
    }
    for i, side in enumerate(("untreated", "treated")):
        numbers |= {f"h_{side}": widths[0, i], f"b_{side}": widths[1, i], f"n_{side}": found.N_h[i]}
    return pd.Series(numbers)


def assert_cell(row, expected, rtol=1e-7):
    np.testing.assert_allclose(row[expected.index].to_numpy(float), expected, rtol)


def widths(row):
    """Give a cell's bandwidths as rdrobust takes them."""
    return {name: [row[f"{name}_untreated"], row[f"{name}_treated"]] for name in "hb"}


def california_panel(folder, **options):
    """Join California's raw measures to its finances. One measure lacks its threshold."""
    outcomes = pd.read_stata(folder / "panel.dta")
    measures = pd.read_csv(folder / "measures.csv", dtype={"district": str}, keep_default_na=False)
    keys = {"unit": "district", "time": "year", "running": "share", "cutoff": "threshold"}
    finances = ["district", "year", "capital_outlay", "spending", "debt", "pupils"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)
        panel = build_panel(outcomes[finances], measures, treatment="result", **keys, **options)
    return panel.assign(share=panel["share"].where(panel["threshold"].notna()))


def compiled(summaries, folder):
    """Set `summaries` in a default article, and give LaTeX's log."""
    body = "\n\n".join(summary.as_latex() for summary in summaries)
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (folder / "tables.tex").write_text(f"{start}\n{body}\n\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    return run.stdout
