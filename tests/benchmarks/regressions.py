"""Measure the processor time and the peak memory of the one-step and recursive estimators.

Run ``OMP_NUM_THREADS=1 python -m tests.benchmarks.regressions``. Both figures run from the long
frame to the results. The time is the median of three runs, and the memory is what the fit
allocates, apart from the frame itself. Its figures stand in docs/speed.rst.
"""

import time
import warnings
from functools import partial

import numpy as np

from dynrd import OneStepRD, RecursiveRD, simulate
from tests.benchmarks.ballots import crowded_ballots, school_panel
from tests.helpers import POOLED, peak_memory


def estimate(model, formula, data, window):
    model.from_formula(formula, data, window=window).fit()


def seconds(run):
    start = time.process_time()
    run()
    return time.process_time() - start


def measure(name, formula, data, window):
    frame = data.memory_usage(deep=True).sum()
    print(f"{name}, window={window}: {len(data):,} rows, whose frame takes {frame / 1e6:.0f} MB")
    for model in (OneStepRD, RecursiveRD):
        run = partial(estimate, model, formula, data, window)
        median = np.median([seconds(run) for _ in range(3)])
        memory = peak_memory(run)
        print(
            f"  {model.__name__:12}{median:6.2f} s; peak memory {memory / 1e6:.0f} MB, "
            f"{memory / frame:.1f} times the frame"
        )


def main():
    warnings.simplefilter("ignore")
    measure("The paper's panel", POOLED, simulate(seed=0).data, (-3, 5))
    tables = crowded_ballots(0, (2, 0, 1), 0.1, n=333_334, shares=(0.6, 0.6, 0.6))
    measure("Four kinds", "y ~ passed | margin", school_panel(*tables), (0, 3))


if __name__ == "__main__":
    main()
