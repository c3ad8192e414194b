"""Gather the checks of a dynamic RD."""

from collections.abc import Collection, Sequence

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.diagnostics.data.cutoff import check_sides
from dynrd.diagnostics.fits import advice, denominators, identification, precision, sample
from dynrd.diagnostics.fits.places import Places
from dynrd.estimation.dynamic.methods.run import EstimationRun


def check_dynamic_fit(
    run: EstimationRun, cohort_se: Floats | None, expected_missing: Collection[int]
) -> tuple[Diagnostic, ...]:
    """Return the data's diagnostics, and those of a run that estimated the study's own effects.

    `cohort_se` are the cohorts' own standard errors, if each cohort was fitted alone.
    """
    study = run.study
    errors = np.sqrt(run.cov.diagonal()) if cohort_se is None else cohort_se
    return collect(
        *study.dataset.diagnostics,
        *check_sides(study.dataset, study.sides, study.design.fuzzy),
        sample.check_missing_values(run),
        sample.check_empty_cohorts(run),
        sample.check_unrecorded_history(run),
        *check_run(run, expected_missing=expected_missing),
        precision.check_exact_fit(errors, study.dataset),
        None if cohort_se is None else precision.check_dominant_cohort(run, cohort_se),
        identification.check_later_passes(run),
        identification.check_mass_points(run),
        precision.check_unclustered_copies(study.dataset, study.votes, run.clusters),
        advice.suggest_joint_method(run),
        advice.suggest_lagged_outcome(run),
    )


def check_run(
    run: EstimationRun, names: Sequence[str] | None = None, expected_missing: Collection[int] = ()
) -> tuple[Diagnostic, ...]:
    """Check any run, including those that post-estimation analyses make.

    `names` label the estimands, which are otherwise named by event time. Nothing is said about
    the absence of those at the positions `expected_missing`.
    """
    places = Places(run, names)
    return collect(
        *sample.check_dropped_estimands(places, expected_missing),
        sample.check_dropped_cohorts(places),
        precision.check_run_clusters(places),
        *identification.check_comparison_group(places),
        denominators.check_first_stage(places),
        denominators.check_repeat_passes(places),
        sample.check_dropped_covariates(run),
        precision.check_votes_per_covariate(places) or precision.check_known_coefficients(places),
        precision.check_comparison_residuals(places),
    )
