"""Fit an example, print its summary, and save a figure of its effects in the current folder."""

import argparse
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator

from dynrd import Ballots, DataError, DynamicRD, DynamicRDResults, compare, datasets
from dynrd.diagnostics.raising import internal_calls

BOND_FORMULA = "debt_service ~ passed + lag(debt_service) | margin"
HOUSE_FORMULA = "score ~ democrat | demvoteshare"
HOUSE_GAPS = [0, 5, 10]
"""The violations of common trends to allow for, in points of the ADA score a term."""


class Fits(NamedTuple):
    """The direct effect and the static RD, for one design."""

    direct: DynamicRDResults
    static: DynamicRDResults


class Example(NamedTuple):
    """What the demo prints and draws for one data set."""

    title: str
    tables: list[str]
    limits: str
    figure: Figure


def main() -> None:
    """Run the example that the command line names."""
    examples = {"simulated": _simulated, "house": _house, "texas": _texas}
    parser = argparse.ArgumentParser(prog="python -m dynrd.demo", description=__doc__)
    parser.add_argument(
        "data",
        nargs="?",
        choices=examples,
        default="simulated",
        help="simulated school bonds (the default), real House elections (which need the package "
        "causaldata), or real Texas school bonds (which are downloaded on first use)",
    )
    with internal_calls():  # Each summary shows its own diagnostics.
        try:
            example = examples[parser.parse_args().data]()
        except (DataError, ImportError) as error:
            raise SystemExit(str(error)) from error
    print(example.title, *example.tables, textwrap.fill(example.limits, 78), sep="\n\n")

    example.figure.suptitle(example.title)
    example.figure.supxlabel(textwrap.fill(example.limits, 150), fontsize="small")
    path = Path("dynrd_demo.png")
    try:
        example.figure.savefig(path, dpi=150)
    except OSError as error:
        raise SystemExit(f"Cannot save {path} in the current folder: {error.strerror}.") from error
    print(f"\nThe direct effect is drawn beside the static RD in {path}")


def _simulated() -> Example:
    fits = _fit_bonds(*datasets.load_simulated_bond_tables())
    event_times = fits.direct.summary_frame().index
    true_effects = datasets.load_simulated_bonds().attrs["true_effects"]
    truth = pd.Series(true_effects["debt_service"]).loc[event_times]
    columns = {
        "True effect": truth,
        "Direct effect": fits.direct.summary_frame()["estimate"],
        "Static RD": fits.static.summary_frame()["estimate"],
    }
    table = pd.DataFrame(columns).round().astype(int).T.to_string()
    return Example(
        "Simulated school bonds: the effect of passing a bond on debt service",
        [str(fits.direct.summary()), table],
        "These data are simulated, so the true effect is known, and the method's assumptions hold "
        "by design. The static RD falls short of it because many narrow losers pass a later bond.",
        _bond_figure(fits, "Dollars per pupil", truth),
    )


def _texas() -> Example:
    fits = _fit_bonds(*datasets.load_texas_tables())
    return Example(
        "Texas school bonds (real data): the effect of passing a bond on debt service",
        [str(fits.direct.summary())],
        "Narrow winners already paid more debt service before the vote. The placebo test is "
        f"borderline (p = {fits.direct.test_placebo().pvalue:.3f}), and whether it rejects at 5% "
        "depends on the specification. Read this as an example of the method, not as a finding "
        "about Texas.",
        _bond_figure(fits, "2024 dollars per pupil"),
    )


def _house() -> Example:
    # Redistricting interrupts the record every ten years, so most votes lack longer horizons.
    house = datasets.load_house()
    design = {"cutoff": 0.5, "lookback": 0, "window": (-3, 1)}
    fits = _fit(HOUSE_FORMULA, house, **design)
    bounds = fits.direct.trend_bounds(HOUSE_GAPS)
    figure, (left, right) = _two_panels()
    _draw_effects(left, fits, "Terms since the election", "ADA score (higher is more liberal)")
    bounds.plot(
        right,
        tau=1,
        xlabel="Violation of common trends, in points a term",
        ylabel="Direct effect one term later",
        title="Bounds, if common trends fails",
    )
    later = fits.direct.summary_frame().loc[1]
    pooled = _fit(HOUSE_FORMULA, house, cohorts=1, **design).direct.summary_frame().loc[1]
    return Example(
        "U.S. House elections (real data): the effect of electing a Democrat on the ADA score",
        [str(fits.direct.summary()), str(bounds.summary())],
        "Lee, Moretti and Butler found that voters elect policies, rather than affect them, which "
        f"suggests no direct effect one term later. The estimate is {later['estimate']:.1f} "
        f"(standard error {later['se']:.1f}), but it depends on the specification: with a single "
        f"cohort it is {pooled['estimate']:.1f} (standard error {pooled['se']:.1f}). The placebo "
        f"test is borderline (p = {fits.direct.test_placebo().pvalue:.3f}).",
        figure,
    )


def _fit_bonds(finances: pd.DataFrame, bonds: pd.DataFrame) -> Fits:
    ballots = Ballots(
        bonds, unit="district", date="date", year_end=8, yes="yes", no="no", treatment="passed"
    )
    return _fit(BOND_FORMULA, finances, ballots=ballots)


def _fit(formula: str, data: pd.DataFrame, **design: Any) -> Fits:
    def fit(estimand: str) -> DynamicRDResults:
        return DynamicRD.from_formula(
            formula, data, defaults="recommended", estimand=estimand, **design
        ).fit()

    return Fits(direct=fit("adte"), static=fit("itt"))


def _two_panels() -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 5), layout="constrained")
    return figure, [figure.add_subplot(1, 2, position) for position in (1, 2)]


def _draw_effects(ax: Axes, fits: Fits, xlabel: str, ylabel: str) -> None:
    both = compare({"Direct effect": fits.direct, "Static RD": fits.static})
    both.plot(ax, xlabel=xlabel, ylabel=ylabel, title="Estimates, with 95% intervals")


def _bond_figure(fits: Fits, units: str, truth: pd.Series | None = None) -> Figure:
    figure, (left, right) = _two_panels()
    xlabel = "Years since the vote"
    _draw_effects(left, fits, xlabel, units)
    if truth is not None:
        times = truth.index
        lines = left.hlines(truth, times - 0.4, times + 0.4, color="black", lw=1.5)
        left.add_artist(Legend(left, [lines], ["True effect"], loc="upper left"))

    shares = fits.direct.first_stage("any_passed").summary_frame()
    right.plot(shares["untreated"], "o-", color="gray", label="Narrow losers")
    right.plot(shares["treated"], "s--", color="black", label="Narrow winners")
    right.set(xlabel=xlabel, ylabel="Share", ylim=(0, 1))
    right.set_title("Districts that have passed a later bond", pad=24)
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.legend(
        frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1)
    )
    return figure


if __name__ == "__main__":
    main()
