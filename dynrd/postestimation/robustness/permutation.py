"""Fit a model again with its outcome paths dealt out at random, and keep only its tests."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Floats, Ints
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.options import Design, RegressionDesign
from dynrd.core.panel import Dataset
from dynrd.core.records import InfluenceFunctions
from dynrd.data.formula.evaluator import Environment
from dynrd.data.formula.parser import parse
from dynrd.data.outcome_terms import OutcomeTerms, read_outcome_terms, reads_outcome
from dynrd.data.reader import Reader
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.fits.precision import check_exact_fit
from dynrd.estimation.dynamic import methods
from dynrd.estimation.dynamic.estimands import FIRST_STAGES
from dynrd.estimation.dynamic.methods.run import EstimationPlan
from dynrd.estimation.dynamic.methods.sample import CellSampleCache
from dynrd.fitting import regressions
from dynrd.fitting.dynamic import explain_no_estimates
from dynrd.postestimation.context import DynamicContext, PostEstimationContext
from dynrd.postestimation.robustness.permutation_blocks import PermutationBlocks, permutation_blocks


class RefitEstimates(NamedTuple):
    """What one fit found. `influence` are summed by cluster."""

    horizons: Ints
    params: Floats
    cov: Floats
    influence: Floats
    diagnostics: tuple[Diagnostic, ...]


class RefitTests(NamedTuple):
    """One fit's tests, with a row for each horizon, the average and the placebo test.

    The columns are the estimate, its error, the degrees of freedom and the p-value.
    """

    numbers: Floats
    diagnostics: tuple[Diagnostic, ...]


@dataclass(frozen=True)
class DynamicRefit:
    """Fits a dynamic RD to other outcomes, on the votes as they are already sorted."""

    plan: EstimationPlan
    samples: CellSampleCache = field(default_factory=CellSampleCache, init=False)

    def __call__(self, dataset: Dataset) -> RefitEstimates:
        """Choose the bandwidths anew."""
        old, study = self.plan.study, self.plan.study.revalued(dataset)
        is_same = study.votes is old.votes and dataset.votes.weights is old.dataset.votes.weights
        sampler = self.samples if is_same else self.plan.sampler
        run = methods.effects(replace(self.plan, study=study, sampler=sampler))
        if not len(run.estimated):
            raise explain_no_estimates(run)
        horizons = np.array(run.study.design.horizons)
        influence = run.sum_by_cluster(run.effects.influence)
        cov = inference.floor_variances(inference.covariance(influence), dataset.resolution)
        diagnostics = collect(
            *check_run(run, expected_missing=range(len(horizons))),
            check_exact_fit(np.sqrt(cov.diagonal()), dataset),
        )
        return RefitEstimates(
            horizons[run.estimated], run.effects.values, cov, influence, diagnostics
        )


@dataclass(frozen=True)
class RegressionRefit:
    """Runs one of the regressions on other outcomes."""

    kind: str
    design: RegressionDesign

    def __call__(self, dataset: Dataset) -> RefitEstimates:
        """Run the regression."""
        record = regressions.record_of(self.kind, dataset, self.design, False)
        influence = cast(InfluenceFunctions, record.influence).values
        return RefitEstimates(
            record.horizons, record.params, record.cov, influence, record.text.diagnostics
        )


@dataclass(frozen=True, eq=False)  # Dask hashes it.
class PermutationTask:
    """What every shuffle does, for the `horizons` of the fit. It travels to the workers."""

    outcome_terms: OutcomeTerms
    blocks: PermutationBlocks
    refit: DynamicRefit | RegressionRefit
    horizons: Ints
    use_t: bool

    def __call__(self, seeds: Sequence[np.random.SeedSequence]) -> list[RefitTests | str]:
        """Give each shuffle's tests, or the reason why it has none."""
        outcomes: list[RefitTests | str] = []
        refit = replace(self.refit)  # What it keeps is not shared between threads.
        for seed in seeds:
            try:
                outcomes.append(
                    self.tested(refit(self.outcome_terms.permuted(self.blocks.permute(seed))))
                )
            except DataError as error:
                outcomes.append(str(error))
        return outcomes

    def tested(self, found: RefitEstimates) -> RefitTests:
        """Run the fit's own tests. One that needs a horizon which is lacking gives NaN."""
        picks = (self.horizons[:, None] == found.horizons).astype(float)
        has, before = picks.any(axis=1), self.horizons < 0
        rows = np.vstack([picks, ~before @ picks / max((~before).sum(), 1)])
        estimate, se = rows @ found.params, np.sqrt((rows @ found.cov * rows).sum(axis=1))
        df = (
            inference.satterthwaite_df(rows @ found.influence)
            if self.use_t
            else np.full(len(rows), np.inf)
        )
        pvalue = 2 * inference.upper_tail(np.abs(estimate) / np.where(se > 0, se, np.nan), df)
        numbers = np.full((len(rows) + 1, 4), np.nan)
        complete = np.append(has, has[~before].all() and not before.all())
        numbers[:-1][complete] = np.transpose([estimate, se, df, pvalue])[complete]
        if before.any() and has[before].all():
            own = picks[before]
            df_denom = inference.joint_df(own @ found.influence)
            wald = inference.wald(own @ found.params, own @ found.cov @ own.T, df_denom)
            numbers[-1, -1] = wald.pvalue
        return RefitTests(numbers, found.diagnostics)


def permutation_task(
    context: PostEstimationContext, reader: Reader | None, environment: Environment
) -> PermutationTask:
    """Settle what moves and between which units, or say why the fit cannot be shuffled."""
    fit, dataset = context.fit, context.dataset
    formula = reader.formula if reader else parse(fit.formula) if fit.formula else None
    refit: DynamicRefit | RegressionRefit
    if isinstance(context, DynamicContext):
        if cast(Design, fit.design).estimand in FIRST_STAGES:
            raise DataError(
                "A first stage cannot be calibrated: its outcome is the later votes, which a "
                "shuffle leaves where they are. Calibrate the fit that it came from."
            )
        if formula and formula.cohort and reads_outcome(formula.cohort, formula):
            raise DataError(
                f"The cohort term {formula.cohort.name!r} reads the outcome, so each shuffle would "
                "have other cohorts. Form them from another column, or with cohorts=."
            )
        refit, wanted = DynamicRefit(context.plan), context.votes
    else:
        refit = RegressionRefit(fit.kind, cast(RegressionDesign, fit.design))
        wanted = np.ones(len(context.votes), dtype=bool)
    outcome_terms = read_outcome_terms(dataset, formula, wanted, reader, environment)
    blocks = permutation_blocks(context, outcome_terms.known)
    return PermutationTask(
        outcome_terms, blocks, refit, context.record.horizons, context.record.use_t
    )
