"""The paper's test of common trends, on the same engine as the estimator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import options, validate
from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import HasDiagnostics
from dynrd.core.wording import count, quote, tau_name
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.postestimation.validity import check_trends_test
from dynrd.estimation.dynamic.estimands import FIRST_STAGES, AuxiliaryMean, PreTrend
from dynrd.estimation.dynamic.exclusions import reason_for_no_estimate
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import Study
from dynrd.output.tables.formats import Summarized, Summary, Table
from dynrd.output.tables.summary import number_format, probability, with_errors
from dynrd.postestimation.context import PostEstimationContext

MAX_PAIRS = 500

POWER, LEVEL = 0.8, 0.05

_SOURCES = {"by cohort": "the test by cohort", "pooled": "the pooled test"}
_COLUMNS = [
    *("treated", "treated_se", "untreated", "untreated_se", "statistic", "pvalue"),
    *("treated_pvalue", "untreated_pvalue", "df_denom", "detectable", "bias"),
]


class CommonTrendsTest(Summarized, HasDiagnostics):
    """What `DynamicRDResults.test_common_trends` returns.

    Attributes
    ----------
    horizon : int
        Up to which horizon a unit must stay untreated to count as clean.
    diagnostics : tuple of Diagnostic
        The problems that this analysis found, followed by those in the fit's data.
    """

    def __init__(
        self, frames: dict[str, pd.DataFrame], horizon: int, diagnostics: Sequence[Diagnostic]
    ) -> None:
        self._frames, self.horizon, self.diagnostics = frames, horizon, tuple(diagnostics)

    def summary_frame(self, pooled: bool = False) -> pd.DataFrame:
        """Give one row for each pair of periods.

        Parameters
        ----------
        pooled : bool
            Pool all votes. By default, average over the cohorts of the fit.

        Returns
        -------
        DataFrame
            Indexed by ``u`` and ``v``. ``treated`` and ``untreated`` are each side's difference
            in trends, with ``treated_se`` and ``untreated_se``. Each has its own test, in
            ``treated_pvalue`` and ``untreated_pvalue``. The Wald ``statistic`` tests that both are
            zero, and ``pvalue`` refers it to F with 2 and ``df_denom`` degrees of freedom.
            ``detectable`` is the gap in growth for each period, equal on both sides, that a 5%
            test would find four times in five. ``bias`` is how far that gap would move the effect
            at the test's horizon; it is missing for an estimand that assumes no common trends.
        """
        return list(self._frames.values())[-1 if validate.switch("pooled", pooled) else 0].copy()

    def summary(self) -> Summary:
        """Show the test by cohort and pooled."""
        tables = [
            _table(frame, f"Common trends up to tau = {self.horizon}: {name}")
            for name, frame in self._frames.items()
        ]
        note = (
            "Each side's figure is the outcome's change from u to v periods before the vote among "
            f"units that stay untreated for {count(self.horizon, 'period')}, less that among the "
            "others. Under common trends both are zero. Standard errors are in parentheses."
        )
        power = (
            'The test would find a gap of "detectable" a period, on both sides, four times in five '
            "at the 5% level. "
        )
        if self.summary_frame(pooled=True).reindex(columns=["bias"]).notna().any(axis=None):
            power += f'Such a gap would move {tau_name(self.horizon)} by "bias".'
        return Summary(tables, [note, power], self.diagnostics)


def common_trends(
    context: PostEstimationContext, pairs: Any, horizon: int | None
) -> CommonTrendsTest:
    """Run the test on the cohorts of the fit, and pooled."""
    plan, design, dataset = context.plan, context.plan.study.design, context.dataset
    if design.estimand in FIRST_STAGES:
        raise DataError("A first stage assumes no common trends. Test the fit that it came from.")
    last = design.window[1] if horizon is None else horizon
    horizon = validate.whole(
        "horizon, by default the last of the window,",
        last,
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
            f"Common trends cannot be tested up to horizon {horizon}: "
            f"{reason_for_no_estimate(runs['pooled'], 0)}. The test compares units that are treated again with "
            "units that are not, on both sides of the cutoff. "
            "Try another horizon=, or a wider bandwidth."
        )
    frames = {name: _frame(run, estimands) for name, run in runs.items()}
    if (take_up := context.record.denominator) is not None:
        nearest = np.abs(context.record.horizons - horizon).argmin()
        for frame in frames.values():
            frame["bias"] /= abs(take_up.values[nearest])
    return CommonTrendsTest(frames, horizon, context.with_inherited(restates=False))


def _read_pairs(pairs: Any, study: Study) -> list[tuple[int, int]]:
    lookback, least = study.design.lookback, -study.level_period
    if pairs is None:
        if lookback < 2:
            raise DataError(
                f"The test needs two untreated periods before the vote, but lookback={lookback}. "
                "Make the model with a lookback of 2 or more"
                + (", or end at the vote with pairs=[(1, 0)]." if lookback > least else ".")
            )
        pairs = [(u, u - gap) for gap in range(1, lookback) for u in range(lookback, gap, -1)]
    elif validate.is_pair(pairs) and validate.is_number(pairs[0]):
        pairs = [pairs]
    pairs = validate.several(pairs)
    if not 0 < len(pairs) <= MAX_PAIRS:
        raise DataError(
            f"The test takes 1 to {MAX_PAIRS} pairs, not {len(pairs):,}. Choose pairs=."
        )
    for pair in pairs:
        is_whole = validate.is_pair(pair) and all(
            validate.is_number(n) and n % 1 == 0 for n in pair
        )
        if not (is_whole and lookback >= pair[0] > pair[1] >= least):
            raise DataError(
                "Each of pairs must be (u, v), counted in periods before the vote, with "
                f"lookback = {lookback} >= u > v >= {least}. {quote(pair)} is not."
                + least
                * " With later passes in the vote's period, no pair can end there."
            )
    return list(dict.fromkeys((int(u), int(v)) for u, v in pairs))


def _frame(run: EstimationRun, estimands: Sequence[PreTrend]) -> pd.DataFrame:
    values = np.full((len(estimands), len(_COLUMNS)), np.nan)
    clean = np.reshape([cell.details.clean for cell in run.cells], (-1, 2)).clip(0, 1)
    reach = _reach(run, run.average(clean[:, 0] - clean[:, 1]), estimands[0].horizon)
    for i, target in enumerate(run.estimated):
        sides, estimand = run.by_side(i)[::-1], estimands[target]
        cov = run.covariance(sides.influence)
        se, influence = np.sqrt(cov.diagonal()), run.sum_by_cluster(sides.influence)
        most = np.min([cell.details.max_df for cell in run.by_target[target]], axis=0)
        df = np.minimum(inference.satterthwaite_df(influence), most[::-1])
        df_denom = min(inference.joint_df(influence), inference.joint_df_of_independent(df))
        test = inference.wald(sides.values, cov, df_denom)
        each = 2 * inference.upper_tail(np.abs(sides.values) / se, df)
        per_gap = inference.wald(np.full(2, estimand.u - estimand.v), cov).statistic
        gap = np.sqrt(test.noncentrality(POWER, LEVEL) / per_gap)
        bias = gap * reach[i]
        pairs = np.transpose([sides.values, se]).ravel()
        values[target] = *pairs, test.statistic, test.pvalue, *each, test.df_denom, gap, bias
    index = pd.MultiIndex.from_tuples([(e.u, e.v) for e in estimands], names=["u", "v"])
    return pd.DataFrame(values, index, _COLUMNS)


def _reach(run: EstimationRun, imbalance: Floats, horizon: int) -> Floats:
    """Give how far a unit of gap on both sides moves the effect, which the sides' shares decide."""
    if run.study.design.estimand != "adte":
        return np.full(len(imbalance), np.nan)
    reach = imbalance * (horizon - run.study.starts[-1])
    if len(run.study.starts) > 1:
        at_once = [
            AuxiliaryMean(horizon, e, lambda t: t.passed(0).astype(float)) for e in run.estimands
        ]
        reach = reach + run.in_same_cells(at_once).effects.values
    return np.abs(reach)


def _table(frame: pd.DataFrame, title: str) -> Table:
    frame = frame.reindex(columns=_COLUMNS)  # A test pickled by version 0.1 has fewer.
    show = number_format(frame[["treated", "untreated"]], frame[["treated_se", "untreated_se"]])
    rows = []
    for (u, v), row in frame.iterrows():
        first, second = [f"({u}, {v})"], [""]
        for side in ("treated", "untreated"):
            (_, estimate), (_, error) = with_errors("", [row[side]], [row[f"{side}_se"]], show)
            first, second = (
                [*first, estimate, probability(row[f"{side}_pvalue"])],
                [*second, error, ""],
            )
        first += [probability(row["pvalue"]), show(row["detectable"]), show(row["bias"])]
        rows += [first, [*second, "", "", ""]]
    header = ["(u, v)", "treated", "p", "untreated", "p", "joint p", "detectable", "bias"]
    return Table(header, rows, title)
