"""``python -m dynrd.demo``: fit Texas's school bonds, and save a figure of the effects."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

from dynrd.core.exceptions import EstimationWarning
from dynrd.datasets import load_texas
from dynrd.display import canvas, plots
from dynrd.display.canvas import Figure
from dynrd.models.dynamic import DynamicRD
from dynrd.results.comparison import compare
from dynrd.results.dynamic import DynamicRDResults

FORMULA = "debt_service ~ passed + lag(debt_service) | margin"
ADVICE = "Read this as an example of the method, not as a finding about Texas."


def main() -> None:
    """Print the summary, and write the figure."""
    argparse.ArgumentParser(prog="python -m dynrd.demo", description=__doc__).parse_args()
    data = load_texas()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)  # The summary repeats the fit's.
        direct, ordinary = (
            DynamicRD.from_formula(FORMULA, data, cohorts=6, time_effects=True, estimand=name).fit(
                method="joint", cov_type="cluster"
            )
            for name in ("adte", "itt")
        )
        figure = _draw(direct, ordinary)
    print(f"Texas school bonds (real data): {FORMULA}\n\n{direct.summary()}\n")
    print(ADVICE)
    path = Path("dynrd_demo.png")
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise SystemExit(f"Cannot save {path} in the current folder: {error.strerror}.") from error
    print(f"The direct effect is drawn beside the ordinary RD in {path}")


def _draw(direct: DynamicRDResults, ordinary: DynamicRDResults) -> Figure:
    figure, (left, right) = canvas.panels(None, 2)
    figure.set_size_inches(10, 4.4)
    xlabel = "Years since the vote"
    compare({"Direct effect": direct, "Ordinary RD": ordinary}).plot(
        left,
        xlabel=xlabel,
        ylabel="2024 dollars a pupil, with 95% intervals",
        title="Effect of passing a Texas school bond on debt service",
    )
    left.title.set_fontsize("medium")
    rates = direct.first_stage("any_passed").summary_frame()
    canvas.legend(right, plots.rates(right, rates, ("Narrow losers", "Narrow winners")))
    canvas.whole_ticks(right, rates.index.tolist())
    canvas.label(right, xlabel, "Share", "Districts that have passed a later bond")
    right.set_ylim(0, 1)
    caveat = f"The placebos reject (p = {direct.test_placebo().pvalue:.3f}). {ADVICE}"
    figure.supxlabel(caveat, fontsize="small")
    return figure


if __name__ == "__main__":
    main()
