"""Compare ``defaults="recommended"`` with six cohorts, in the designs of docs/accuracy.rst.

Run ``python -m tests.benchmarks.defaults``. Both fits have time effects and clusters, and use the
joint method, so they differ only in their cohorts.
"""

from functools import partial

import pandas as pd

from dynrd import DynamicRD, simulate
from tests import processes
from tests.benchmarks.accuracy import LAGGED, PERSISTENT, judged, overall, repeat
from tests.helpers import POOLED


def of_the_paper(formula, process, cohorts, seed):
    draw = simulate(450, seed=seed, **process)
    res = DynamicRD.from_formula(formula, draw.data, defaults="recommended", cohorts=cohorts).fit()
    return with_cohorts(res, draw.true_effects(res).set_axis(res.summary_frame().index))


def strained(process, cohorts, seed):
    data, truth = process(seed)
    options = {"defaults": "recommended", "cohorts": cohorts, **processes.DESIGN}
    return with_cohorts(DynamicRD.from_formula(POOLED, data, **options).fit(), pd.Series(truth))


def with_cohorts(res, truth):
    return judged(res, truth) | {"cohorts": len(res._study.cohorts.labels)}


DESIGNS = {
    "the paper's process": partial(of_the_paper, POOLED, {}),
    "persistent, with the lagged outcome": partial(of_the_paper, LAGGED, PERSISTENT),
    "curved 1": partial(strained, partial(processes.curved, model=1)),
    "curved 2": partial(strained, partial(processes.curved, model=2)),
    "heavy tails": partial(strained, processes.heavy_tailed),
    "slopes by cohort": partial(strained, processes.sloped),
}


def compared(choices=("auto", 6)):
    rows = {}
    for name, design in DESIGNS.items():
        for cohorts in choices:
            draws = repeat(partial(design, cohorts))
            rows[name, cohorts] = overall(draws) | {"cohorts": draws["cohorts"].mean()}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    print(compared().round(3).to_string())
