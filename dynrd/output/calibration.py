"""The table and the plot of `calibrate`, which repeats a fit's tests on permuted outcomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.wording import percent, tau_name
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import BLUE, GRAY, RED, AxisLabels, Figure
from dynrd.output.tables.cells import Cell, EventTime, Number
from dynrd.output.tables.formats import Summary, Table
from dynrd.output.tables.style import NumberFormat, TableStyle, probability


def summary(
    tests: pd.DataFrame,
    alpha: float,
    period: str,
    notes: Sequence[str],
    diagnostics: Sequence[Diagnostic],
    style: TableStyle,
    horizons: Sequence[int],
) -> Summary:
    """Return a table with a row for each event time, the average effect and the placebo test."""
    sizes = tests[["estimate", "detectable"]].to_numpy().ravel()
    number = style.numbers(sizes[np.isfinite(sizes)], tests["detectable"].dropna() / 3, least=0)
    formats: dict[str, NumberFormat] = {
        "pvalue_usual": probability,
        "pvalue": probability,
        "pvalue_adjusted": probability,
        "rejects": lambda share: Number(share, ".1%"),
        "detectable": number,
        "detectable_scaled": number,
    }
    event_times: dict[Any, Cell] = {tau_name(tau): EventTime(tau) for tau in horizons}
    rows = []
    footer: list[list[Cell]] = []
    for name, row in tests.iterrows():
        cells = [
            style.starred(number(row["estimate"]), row["pvalue"]),
            *(write(row[column]) for column, write in formats.items()),
        ]
        if name in event_times:
            rows.append([event_times[name], *cells])
        else:
            footer.append([str(name), *cells])
    draws = int(tests["shuffles"].max())
    header = ["", "estimate", "usual p", "perm. p", "adj. p", "rejects", "detectable", "scaled"]
    low, high = _rejection_range(draws, alpha)
    legend = [
        "Perm. p is the permutation p-value. Adj. p is adjusted for testing all event times at "
        f"once. Neither can be smaller than 1/{draws + 1:,}.",
        f"Rejects is the share of permutations in which the usual {percent(alpha)} test rejected. "
        f"A test of the right size would give {low:.1%} to {high:.1%}. A lower share means that "
        "the intervals are too wide, and a higher share that they are too narrow.",
        "Detectable is the smallest effect that the usual test finds in 80% of the permutations. "
        "It is too large if the outcomes contain real effects. Scaled multiplies it by the ratio "
        "of the fit's standard error to the permutations' median one. Use that column if the "
        "outcome's variance differs near the cutoff.",
        "Permutations cannot reveal smoothing bias.",
    ]
    if style.levels:
        legend.append("The stars use the permutation p-values.")
    table = Table(header, rows, "Calibration on permuted outcomes", footer, period)
    return style.summary([table], [*notes, *legend], diagnostics)


def plot(
    given: Any,
    frame: pd.DataFrame,
    t: Floats,
    alpha: float,
    names: tuple[str, str],
    labels: AxisLabels,
) -> Figure:
    """Plot the fit's t statistics among the permutations', beside the usual test's rejection rates.

    `t` holds the t statistics of the fit in its first row, and those of one permutation in each
    other row. `names` are those of the outcome and the period.
    """
    figure, (left, right) = canvas.panels(given, 2)
    left.use_sticky_edges = False
    tau = frame.index.to_numpy()
    bars: dict[str, Any] = {"width": 0.6, "color": GRAY, "alpha": 0.3, "lw": 0}
    low, high = pd.DataFrame(t[1:]).quantile([alpha / 2, 1 - alpha / 2]).to_numpy()
    spread = left.bar(tau, high - low, bottom=low, **bars)
    (own,) = left.plot(tau, t[0], "o", color=BLUE)
    left.axhline(0, color=canvas.ink(), lw=0.7)
    canvas.legend(left, [(own, "The fit"), (spread, f"{percent(1 - alpha)} of permutations")])
    low, high = 100 * _rejection_range(frame["shuffles"].clip(1).to_numpy(), alpha)
    chance = right.bar(tau, high - low, bottom=low, **bars)
    (rates,) = right.plot(tau, 100 * frame["rejects"], "D", color=RED, ms=5, clip_on=False)
    right.axhline(100 * alpha, color=canvas.ink(), lw=0.7)
    right.set_ylim(bottom=0)
    canvas.legend(right, [(rates, "Usual test"), (chance, "Right size")])
    for ax, name in ((left, f"t of the effect on {names[0]}"), (right, "Rejection rate (%)")):
        canvas.whole_ticks(ax, tau.tolist())
        canvas.label(ax, f"Periods since the vote ({names[1]})", name)
    canvas.relabel([left, right], labels)
    return figure


def _rejection_range(draws: Any, alpha: float) -> Floats:
    """Return the 95% range of the rejection rate in `draws` tests of exact size `alpha`."""
    return np.array(binom.interval(0.95, draws, alpha)) / draws
