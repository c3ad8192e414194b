"""Draw the manual's figures from simulated data: ``python docs/draw_figures.py``.

The README's ``demo.png`` is the figure that ``python -m dynrd.demo`` saves.
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

from dynrd import Ballots, DynamicRD, datasets

FOLDER = Path(__file__).parent
BLUE, RED, GRAY = "#0072B2", "#D55E00", "#666666"


def idea():
    """Sketch how later passes by narrow losers shrink the static RD."""
    years = np.arange(-1, 5)
    untreated = 1 + 0.12 * years
    winners = untreated + (years >= 0)
    all_losers = untreated + np.array([0, 0, 0.3, 0.45, 0.55, 0.6])
    figure, ax = pyplot.subplots(figsize=(7.2, 3.9), layout="constrained")
    ax.plot(years, winners, "o-", color=BLUE)
    ax.plot(years, all_losers, "s--", color=GRAY)
    ax.plot(years, untreated, "s-", color=RED)
    ax.text(0.1, 2.42, "Narrow winners, with no later bond", color=BLUE)
    ax.text(0.95, 1.76, "All narrow losers", color=GRAY, rotation=9)
    ax.text(0.9, 0.95, "Narrow losers, with no later bond", color=RED)
    for x, low, label, height in (
        (4.2, all_losers, "Static\nRD", 2.28),
        (4.95, untreated, "Direct\neffect", 1.98),
    ):
        ax.annotate("", (x, low[-1]), (x, winners[-1]), arrowprops={"arrowstyle": "<->"})
        ax.text(x + 0.08, height, label, va="center")
    ax.set(xlabel="Years since the vote", ylabel="Mean outcome at the cutoff", yticks=[])
    ax.set(xticks=years, xlim=(-1.2, 5.6), ylim=(0.75, 2.65))
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def model(outcomes, **options):
    """Make the recommended model of the simulated bonds."""
    formula = f"{outcomes} ~ passed + own_lag() | margin"
    finances, bonds = datasets.load_simulated_bond_tables()
    ballots = Ballots(
        bonds, unit="district", date="date", year_end=8, yes="yes", no="no", treatment="passed"
    )
    return DynamicRD.from_formula(
        formula, finances, ballots=ballots, defaults="recommended", **options
    )


def two_fits(direct):
    """Draw the direct effect with its uniform band, beside the static RD."""
    static = model("debt_service", estimand="itt").fit()
    figure, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    direct.plot(ax=ax, label="Direct effect", uniform=True)
    static.plot(ax=ax, label="Static RD", color="gray", marker="s", ylabel="Dollars per pupil")
    return figure


if __name__ == "__main__":
    fits = model("debt_service + instruction + federal_revenue").fit()
    names = ["Debt service", "Instruction", "Federal revenue"]
    figures = {
        "idea": idea(),
        "outcomes": fits.plot(labels=names, ylabel="Dollars per pupil"),
        "two_fits": two_fits(fits["debt_service"]),
        "panel": model("debt_service").plot_panel(),
        "heterogeneity": fits["debt_service"].heterogeneity("np.log(lag(pupils))").plot(),
    }
    for name, figure in figures.items():
        figure.savefig(FOLDER / f"{name}.png", dpi=110)
