"""``python -m dynrd.demo``: fit the simulated referenda, and save their event study."""

import argparse
import warnings
from pathlib import Path

import pandas as pd

from dynrd.core.exceptions import EstimationWarning
from dynrd.models.dynamic import DynamicRD
from dynrd.simulation.process import referenda

FORMULA = "price ~ approve | vote_margin + cohort"


def main() -> None:
    """Print the summary with the true effects beneath it, and write the plot."""
    argparse.ArgumentParser(prog="python -m dynrd.demo", description=__doc__).parse_args()
    draw = referenda()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)  # The summary repeats it.
        results = DynamicRD.from_formula(FORMULA, draw.data).fit()
    print(f"Simulated referenda: {FORMULA}\n\n{results.summary()}\n")
    table = pd.DataFrame({"true effect": draw.true_effects(results), "estimate": results.params})
    print(f"The true effects of this simulated data\n{table.round(4)}\n")
    path = Path("dynrd_demo.png")
    try:
        results.plot().savefig(path, dpi=150)
    except OSError as error:
        raise SystemExit(f"Cannot save {path} in the current folder: {error.strerror}.") from error
    print(f"The event-study plot is in {path}")


if __name__ == "__main__":
    main()
