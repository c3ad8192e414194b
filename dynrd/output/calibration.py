"""The table and the plot of a fit's tests among those of its shuffles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.wording import percent
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import BLUE, GRAY, RED, AxisLabels, Figure
from dynrd.output.tables.formats import Summary, Table
from dynrd.output.tables.summary import number_format, probability


def summary(
    tests: pd.DataFrame,
    alpha: float,
    time: str,
    notes: Sequence[str],
    diagnostics: Sequence[Diagnostic],
) -> Summary:
    """Lay out a row for each horizon, with the average and the placebo test below."""
    sizes = tests[["estimate", "detectable"]].to_numpy().ravel()
    number = number_format(sizes[np.isfinite(sizes)], tests["detectable"].dropna() / 3, least=0)
    formats = {
        "estimate": number,
        "pvalue_usual": probability,
        "pvalue": probability,
        "pvalue_adjusted": probability,
        "rejects": "{:.1%}".format,
        "detectable": number,
        "detectable_scaled": number,
    }
    rows = [
        [str(name), *("" if np.isnan(row[c]) else write(row[c]) for c, write in formats.items())]
        for name, row in tests.iterrows()
    ]
    n, draws = int(tests.index.str.startswith("tau").sum()), int(tests["shuffles"].max())
    header = ["", "estimate", "usual p", "shuffle p", "adj. p", "rejects", "detectable", "scaled"]
    low, high = _by_chance(draws, alpha)
    legend = [
        "Shuffle p ranks the usual p-value among the shuffles'. Adj. p ranks it among each "
        f"shuffle's smallest, for all horizons at once. Neither can be under 1/{draws + 1:,}.",
        f"Rejects is how often the usual {percent(alpha)} test rejected. An exact test would give "
        f"{low:.1%} to {high:.1%}. Less means intervals that are too wide; more, too narrow.",
        "Detectable is the smallest effect that the usual test finds in 80% of the shuffles. Real "
        "effects in the paths make it cautious. Scaled is that times the fit's standard error over "
        "the shuffles' median one: use it if the outcome's spread differs near the cutoff.",
        "Shuffles cannot reveal smoothing bias.",
    ]
    table = Table(header, rows[:n], "Calibration on shuffled outcomes", rows[n:], time)
    return Summary([table], [*notes, *legend], diagnostics)


def plot(
    given: Any,
    frame: pd.DataFrame,
    t: Floats,
    alpha: float,
    names: tuple[str, str],
    labels: AxisLabels,
) -> Figure:
    """Draw the first row of `t` over the range of the others, and the rates over chance's."""
    figure, (left, right) = canvas.panels(given, 2)
    left.use_sticky_edges = False
    tau = frame.index.to_numpy()
    bars: dict[str, Any] = {"width": 0.6, "color": GRAY, "alpha": 0.3, "lw": 0}
    low, high = pd.DataFrame(t[1:]).quantile([alpha / 2, 1 - alpha / 2]).to_numpy()
    spread = left.bar(tau, high - low, bottom=low, **bars)
    (own,) = left.plot(tau, t[0], "o", color=BLUE)
    left.axhline(0, color=canvas.ink(), lw=0.7)
    canvas.legend(left, [(own, "The fit"), (spread, f"{percent(1 - alpha)} of shuffles")])
    low, high = 100 * _by_chance(frame["shuffles"].clip(1).to_numpy(), alpha)
    chance = right.bar(tau, high - low, bottom=low, **bars)
    (rates,) = right.plot(tau, 100 * frame["rejects"], "D", color=RED, ms=5, clip_on=False)
    right.axhline(100 * alpha, color=canvas.ink(), lw=0.7)
    right.set_ylim(bottom=0)
    canvas.legend(right, [(rates, "Usual test"), (chance, "An exact test")])
    for ax, name in ((left, f"t of the effect on {names[0]}"), (right, "Shuffles that reject (%)")):
        canvas.whole_ticks(ax, tau.tolist())
        canvas.label(ax, f"Periods since the vote ({names[1]})", name)
    canvas.relabel([left, right], labels)
    return figure


def _by_chance(draws: Any, alpha: float) -> Floats:
    """Give the range that holds an exact test's rate of rejection 95 times in 100."""
    return np.array(binom.interval(0.95, draws, alpha)) / draws
