"""The test of common trends before the vote, which uses the same methods as the estimator.

Let ``dY`` be the change in the outcome from ``u`` to ``v`` periods before the vote, and let ``D``
indicate the comparison group, the units that are not treated again. The null hypothesis is that, at
the cutoff and on each side of it::

    E[dY | D = 1] - E[dY | D = 0] = 0

These are the parameters ``pi+`` and ``pi-`` of the paper's appendix "Assessing the Plausibility of
the Common Trends Assumption". `PreTrend` defines the estimand.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import options, validate
from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import HasDiagnostics
from dynrd.core.wording import count, quote
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.postestimation.validity import check_trends_test
from dynrd.estimation.dynamic.estimands import AuxiliaryMean, PreTrend
from dynrd.estimation.dynamic.exclusions import reason_for_no_estimate
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import Study
from dynrd.output.tables.cells import Cell, EventTime, phrase
from dynrd.output.tables.formats import Summarized, Summary, Table
from dynrd.output.tables.style import Stars, TableStyle, in_parentheses, probability
from dynrd.postestimation.context import PostEstimationContext

MAX_PAIRS = 500

# The power and the significance level that define the "detectable" violation.
POWER, LEVEL = 0.8, 0.05

_SOURCES = {"by cohort": "the test by cohort", "pooled": "the pooled test"}
_COLUMNS = [
    *("treated", "treated_se", "untreated", "untreated_se", "statistic", "pvalue"),
    *("treated_pvalue", "untreated_pvalue", "df_denom", "detectable", "bias"),
]


class CommonTrendsTest(Summarized, HasDiagnostics):
    """Tests of common trends before the vote.

    `DynamicRDResults.test_common_trends` returns this object.

    Attributes
    ----------
    horizon : int
        The event time (periods since the vote) up to which a unit must not be treated again to
        belong to the comparison group.
    diagnostics : tuple of Diagnostic
        The problems that this analysis found, followed by those in the fit's data.
    """

    def __init__(
        self, frames: dict[str, pd.DataFrame], horizon: int, diagnostics: Sequence[Diagnostic]
    ) -> None:
        self._frames, self.horizon, self.diagnostics = frames, horizon, tuple(diagnostics)

    def summary_frame(self, pooled: bool = False) -> pd.DataFrame:
        """Return the test for each pair of periods before the vote.

        Parameters
        ----------
        pooled : bool
            Whether to pool all votes. By default, the estimates are averaged over the fit's
            cohorts.

        Returns
        -------
        DataFrame
            Indexed by ``u`` and ``v``. For each side of the cutoff, ``treated`` and ``untreated``
            hold the change in the outcome from ``u`` to ``v`` periods before the vote in the
            comparison group, minus the change among the other units. Their standard errors are
            ``treated_se`` and ``untreated_se``, and their p-values are ``treated_pvalue`` and
            ``untreated_pvalue``. The Wald ``statistic`` tests that both are zero, and its
            ``pvalue`` comes from an F distribution with 2 and ``df_denom`` degrees of freedom.
            ``detectable`` is the violation of common trends per period, equal on both sides, that a
            5% test would detect with 80% power. ``bias`` is how far that violation would move the
            effect at event time `horizon`. It is missing for an estimand that does not assume
            common trends.
        """
        return list(self._frames.values())[-1 if validate.boolean("pooled", pooled) else 0].copy()

    def summary(
        self,
        digits: int | None = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | None = None,
    ) -> Summary:
        """Return tables of the test by cohort, if the fit has cohorts, and of the pooled test.

        Parameters
        ----------
        digits, stars, labels
            As in `EventStudyResults.summary`.
        """
        style = TableStyle(digits, stars, labels)
        tables = [
            _table(frame, f"Common trends up to event time {self.horizon}: {name}", style)
            for name, frame in self._frames.items()
        ]
        note = (
            "On the treated and the untreated side of the cutoff, each estimate is the change in "
            "the outcome from u to v periods before the vote in the comparison group (units not "
            f"treated again for {count(self.horizon, 'period')}), minus the change among the other "
            "units. Under common trends both are zero. Standard errors are in parentheses."
        )
        power: Cell = (
            'The column "detectable" is the violation of common trends per period, equal on both '
            "sides, that the joint test would detect with 80% power at the 5% level."
        )
        if self.summary_frame(pooled=True).reindex(columns=["bias"]).notna().any(axis=None):
            moved = EventTime(self.horizon)
            power = phrase(power, ' The column "bias" is how far it would move ', moved, ".")
        return style.summary(tables, [note, power], self.diagnostics)


def common_trends(
    context: PostEstimationContext, pairs: Any, horizon: int | None
) -> CommonTrendsTest:
    """Test common trends over each of `pairs`, both within the fit's cohorts and pooled.

    The comparison group is not treated again up to event time `horizon`, which is by default the
    end of the fit's window.
    """
    plan, design, dataset = context.plan, context.plan.study.design, context.dataset
    horizon = validate.integer(
        "horizon, by default the last of the window,",
        design.window[1] if horizon is None else horizon,
        1 + plan.study.level_period,
        options.MAX_PERIODS,
    )
    estimands = [PreTrend(horizon, u, v) for u, v in _read_pairs(pairs, plan.study)]
    plans = {"pooled": plan}
    if dataset.votes.cohort is not None or design.cohorts is not None:
        plans = {"by cohort": plan, "pooled": plan.pooled()}
    names = [f"the pair ({estimand.u}, {estimand.v})" for estimand in estimands]
    runs = {name: context.run(estimands, None, each) for name, each in plans.items()}
    context.add_by_source(
        {
            _SOURCES[name]: collect(*check_run(run, names), check_trends_test(run))
            for name, run in runs.items()
        }
    )
    for run in runs.values():
        context.check_attrition(run.study.votes[run.used.any(axis=0)])
    if not any(len(run.estimated) for run in runs.values()):
        raise DataError(
            f"Common trends cannot be tested up to event time {horizon}: "
            f"{reason_for_no_estimate(runs['pooled'], 0)}. The test compares units that are "
            "treated again with units that are not, on both sides of the cutoff. "
            "Try another horizon=, or a wider bandwidth."
        )
    frames = {name: _frame(run, estimands) for name, run in runs.items()}
    # A fuzzy effect is divided by the jump in take-up, and so is its bias.
    if (take_up := context.record.denominator) is not None:
        nearest = np.abs(context.record.horizons - horizon).argmin()
        for frame in frames.values():
            frame["bias"] /= abs(take_up.values[nearest])
    return CommonTrendsTest(frames, horizon, context.with_inherited(restates=False))


def _read_pairs(pairs: Any, study: Study) -> list[tuple[int, int]]:
    """Validate the user's pairs ``(u, v)``, or list all pairs of periods in the lookback."""
    lookback, least = study.design.lookback, -study.level_period
    if pairs is None:
        if lookback < 2:
            raise DataError(
                f"The test needs two untreated periods before the vote, but lookback={lookback}. "
                "Make the model with a lookback of 2 or more"
                + (", or end at the vote with pairs=[(1, 0)]." if lookback > least else ".")
            )
        pairs = [(u, u - step) for step in range(1, lookback) for u in range(lookback, step, -1)]
    elif validate.is_pair(pairs) and validate.is_number(pairs[0]):
        pairs = [pairs]
    pairs = validate.as_list(pairs)
    if not 0 < len(pairs) <= MAX_PAIRS:
        raise DataError(
            f"The test takes 1 to {MAX_PAIRS} pairs, not {len(pairs):,}. Choose pairs=."
        )
    for pair in pairs:
        is_whole = validate.is_pair(pair) and all(
            validate.is_number(n) and n % 1 == 0 for n in pair
        )
        if not (is_whole and lookback >= pair[0] > pair[1] >= least):
            problem = (
                "Each of pairs must be (u, v), counted in periods before the vote, with "
                f"lookback = {lookback} >= u > v >= {least}. {quote(pair)} is not."
            )
            if least:
                problem += " With later passes in the vote's period, no pair can end there."
            raise DataError(problem)
    return list(dict.fromkeys((int(u), int(v)) for u, v in pairs))


def _frame(run: EstimationRun, estimands: Sequence[PreTrend]) -> pd.DataFrame:
    """Return the estimates, tests and power of a run, as in `CommonTrendsTest.summary_frame`."""
    values = np.full((len(estimands), len(_COLUMNS)), np.nan)
    shares = np.reshape([cell.details.comparison_share for cell in run.cells], (-1, 2)).clip(0, 1)
    unit_bias = _bias_per_violation(
        run, run.average(shares[:, 0] - shares[:, 1]), estimands[0].horizon
    )
    for i, target in enumerate(run.estimated):
        # The run has the untreated side first, and the table has the treated side first.
        sides, estimand = run.by_side(i)[::-1], estimands[target]
        cov = run.covariance(sides.influence)
        se, influence = np.sqrt(cov.diagonal()), run.sum_by_cluster(sides.influence)
        max_df = np.min([cell.details.max_df for cell in run.by_target[target]], axis=0)
        df = np.minimum(inference.satterthwaite_df(influence), max_df[::-1])
        df_denom = min(inference.joint_df(influence), inference.joint_df_of_independent(df))
        test = inference.wald(sides.values, cov, df_denom)
        pvalues = 2 * inference.upper_tail(np.abs(sides.values) / se, df)
        # The noncentrality of the Wald statistic is proportional to the squared violation.
        unit_noncentrality = inference.wald(np.full(2, estimand.u - estimand.v), cov).statistic
        detectable = np.sqrt(test.noncentrality(POWER, LEVEL) / unit_noncentrality)
        bias = detectable * unit_bias[i]
        estimates = np.transpose([sides.values, se]).ravel()
        values[target] = (
            *estimates,
            test.statistic,
            test.pvalue,
            *pvalues,
            test.df_denom,
            detectable,
            bias,
        )
    index = pd.MultiIndex.from_tuples([(e.u, e.v) for e in estimands], names=["u", "v"])
    return pd.DataFrame(values, index, _COLUMNS)


def _bias_per_violation(run: EstimationRun, imbalance: Floats, horizon: int) -> Floats:
    """Return the absolute bias of the effect at `horizon` if both sides have a violation of 1.

    Equal violations cancel, except where the sides differ in the share that is treated again. The
    bias is thus ``horizon * imbalance``, where `imbalance` is the jump in that share at the cutoff,
    plus any jump in the share that passes again in the vote's own period.
    """
    if not run.study.design.traits.assumes_common_trends:
        return np.full(len(imbalance), np.nan)
    unit_bias = imbalance * (horizon - run.study.starts[-1])
    if len(run.study.starts) > 1:
        same_period_pass = [
            AuxiliaryMean(horizon, e, lambda t: t.passed(0).astype(float)) for e in run.estimands
        ]
        unit_bias = unit_bias + run.in_same_cells(same_period_pass).effects.values
    return np.abs(unit_bias)


def _table(frame: pd.DataFrame, title: str, style: TableStyle) -> Table:
    """Format the tests as a table, with each standard error below its estimate."""
    frame = frame.reindex(columns=_COLUMNS)  # A test pickled by version 0.1 has fewer.
    show = style.numbers(frame[["treated", "untreated"]], frame[["treated_se", "untreated_se"]])
    rows = []
    for (u, v), row in frame.iterrows():
        estimates: list[Cell] = [f"({u}, {v})"]
        errors: list[Cell] = [""]
        for side in ("treated", "untreated"):
            pvalue = row[f"{side}_pvalue"]
            estimates += [style.starred(show(row[side]), pvalue), probability(pvalue)]
            errors += [in_parentheses(show(row[f"{side}_se"])), ""]
        estimates += [probability(row["pvalue"]), show(row["detectable"]), show(row["bias"])]
        rows += [estimates, [*errors, "", "", ""]]
    header = ["(u, v)", "treated", "p", "untreated", "p", "joint p", "detectable", "bias"]
    return Table(header, rows, title)
