"""Refit a model with its outcome series permuted among units, and keep only its tests.

`calibration` runs these refits, in parallel if asked. `permutation_blocks` draws the permutations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Floats, Ints
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.options import RegressionDesign
from dynrd.core.panel import Dataset, Labels
from dynrd.core.records import InfluenceFunctions
from dynrd.data.formula.evaluator import Environment
from dynrd.data.formula.parser import parse
from dynrd.data.outcome_terms import OutcomeTerms, read_outcome_terms, reads_outcome
from dynrd.data.reader import Reader
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.fits.precision import check_exact_fit
from dynrd.estimation.dynamic import methods
from dynrd.estimation.dynamic.methods.run import EstimationPlan
from dynrd.estimation.dynamic.methods.workspace import SharedWorkspace
from dynrd.fitting import regressions
from dynrd.fitting.dynamic import explain_no_estimates
from dynrd.postestimation.context import DynamicContext, PostEstimationContext
from dynrd.postestimation.robustness.permutation_blocks import PermutationBlocks, permutation_blocks

# The columns of `RefitTests.numbers` are the estimate, its standard error, df and the p-value.
SE, PVALUE = 1, 3


class RefitEstimates(NamedTuple):
    """The estimates of one refit. The influence functions are summed by cluster."""

    horizons: Ints
    params: Floats
    cov: Floats
    influence: Floats
    diagnostics: tuple[Diagnostic, ...]


class RefitTests(NamedTuple):
    """The tests of one refit.

    `numbers` has a row for each event time, then one for the average effect and one for the placebo
    test. Its columns are the estimate, its standard error, the degrees of freedom and the p-value.
    """

    numbers: Floats
    diagnostics: tuple[Diagnostic, ...]


@dataclass(frozen=True)
class DynamicRefit:
    """Refits a dynamic RD to other outcomes, reusing the sorted votes to save time."""

    plan: EstimationPlan
    workspace: SharedWorkspace = field(default_factory=SharedWorkspace, init=False)

    def __call__(self, dataset: Dataset) -> RefitEstimates:
        """Estimate the effects on the outcome of `dataset`, selecting the bandwidths again."""
        old, study = self.plan.study, self.plan.study.with_values(dataset)
        # The cached samples are valid only while the votes and their weights are unchanged.
        is_same = study.votes is old.votes and dataset.votes.weights is old.dataset.votes.weights
        workspace = self.workspace if is_same else self.plan.workspace
        run = methods.effects(replace(self.plan, study=study, workspace=workspace))
        if not len(run.estimated):
            raise explain_no_estimates(run)
        horizons = np.array(run.study.design.horizons)
        influence = run.sum_by_cluster(run.effects.influence)
        cov = inference.floor_variances(inference.covariance(influence), dataset.resolution)
        diagnostics = collect(
            *check_run(run, expected_missing=range(len(horizons))),
            check_exact_fit(np.sqrt(cov.diagonal()), dataset),
        )
        estimated = horizons[run.estimated]
        return RefitEstimates(estimated, run.effects.values, cov, influence, diagnostics)


@dataclass(frozen=True)
class RegressionRefit:
    """Refits the one-step, recursive or stacked estimator to other outcomes."""

    kind: str
    design: RegressionDesign
    clusters: Labels | None

    def __call__(self, dataset: Dataset) -> RefitEstimates:
        """Estimate the effects on the outcome of `dataset`."""
        record = regressions.record_of(self.kind, dataset, self.design, False, self.clusters)
        influence = regressions.influence_by_cluster(cast(InfluenceFunctions, record.influence))
        return RefitEstimates(
            record.horizons, record.params, record.cov, influence, record.text.diagnostics
        )


@dataclass(frozen=True, eq=False)  # Dask hashes it.
class PermutationTask:
    """All that a parallel worker needs to permute the outcome, refit and test.

    `horizons` holds the event times that the original fit estimated.
    """

    outcome_terms: OutcomeTerms
    blocks: PermutationBlocks
    refit: DynamicRefit | RegressionRefit
    horizons: Ints
    use_t: bool

    def __call__(self, seeds: Sequence[np.random.SeedSequence]) -> list[RefitTests | str]:
        """Return the tests of one permutation for each seed, or the message of its error."""
        outcomes: list[RefitTests | str] = []
        refit = replace(self.refit)  # A copy, so that threads do not share its cache.
        for seed in seeds:
            try:
                dataset = self.outcome_terms.permuted(self.blocks.permute(seed))
                outcomes.append(self.run_tests(refit(dataset)))
            except DataError as error:
                outcomes.append(str(error))
        return outcomes

    def run_tests(self, fit: RefitEstimates) -> RefitTests:
        """Test each effect, the average from event time 0 on, and the placebos jointly.

        A test is NaN if it needs an event time that `fit` could not estimate.
        """
        selector = (self.horizons[:, None] == fit.horizons).astype(float)
        is_estimated, before = selector.any(axis=1), self.horizons < 0
        contrasts = np.vstack([selector, ~before @ selector / max((~before).sum(), 1)])
        estimate, se = (
            contrasts @ fit.params,
            np.sqrt((contrasts @ fit.cov * contrasts).sum(axis=1)),
        )
        df = np.full(len(contrasts), np.inf)
        if self.use_t:
            df = inference.satterthwaite_df(contrasts @ fit.influence)
        pvalue = 2 * inference.upper_tail(np.abs(estimate) / np.where(se > 0, se, np.nan), df)
        numbers = np.full((len(contrasts) + 1, 4), np.nan)
        complete = np.append(is_estimated, is_estimated[~before].all() and not before.all())
        numbers[:-1][complete] = np.transpose([estimate, se, df, pvalue])[complete]
        if before.any() and is_estimated[before].all():
            placebos = selector[before]
            df_denom = inference.joint_df(placebos @ fit.influence)
            wald = inference.wald(placebos @ fit.params, placebos @ fit.cov @ placebos.T, df_denom)
            numbers[-1, PVALUE] = wald.pvalue
        return RefitTests(numbers, fit.diagnostics)


def permutation_task(
    context: PostEstimationContext, reader: Reader | None, environment: Environment
) -> PermutationTask:
    """Decide which terms move with the outcome, and which units may exchange outcomes.

    Raise a `DataError` with the reason if the fit cannot be permuted.
    """
    fit, dataset = context.fit, context.dataset
    formula = reader.formula if reader else parse(fit.formula)[0] if fit.formula else None
    refit: DynamicRefit | RegressionRefit
    if isinstance(context, DynamicContext):
        if formula and formula.cohort and reads_outcome(formula.cohort, formula):
            raise DataError(
                f"The cohort term {formula.cohort.name!r} reads the outcome, so the cohorts would "
                "change in each permutation. Form them from another column, or with cohorts=."
            )
        refit, wanted = DynamicRefit(context.plan), context.votes
    else:
        design = cast(RegressionDesign, fit.design)
        refit = RegressionRefit(fit.kind, design, fit.record.clusters)
        wanted = np.ones(len(context.votes), dtype=bool)
    outcome_terms = read_outcome_terms(dataset, formula, wanted, reader, environment)
    blocks = permutation_blocks(context, outcome_terms.known)
    return PermutationTask(outcome_terms, blocks, refit, fit.record.horizons, fit.record.use_t)
