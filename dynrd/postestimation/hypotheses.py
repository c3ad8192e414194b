"""Joint tests on a fit's estimates: of the placebos, and of equal effects across cohorts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dynrd import inference
from dynrd.core import validate
from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import HasDiagnostics
from dynrd.core.records import Record
from dynrd.core.wording import tau_names
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.output.tables.formats import diagnostic_line
from dynrd.output.tables.text import wrap

# The test of equal effects holds a dense covariance matrix of the cohort estimates.
MAX_CELLS = 3_000


@dataclass(frozen=True, repr=False)
class TestResult(HasDiagnostics):
    """The result of one hypothesis test.

    Attributes
    ----------
    null : str
        The null hypothesis, in words.
    statistic : float
        The test statistic. Under the null it is chi-squared in large samples, or standard normal if
        `df` is None.
    df : float or None
        The degrees of freedom of the statistic. For a Wald test, this is the number of constraints.
    pvalue : float
        The probability, under the null, of a statistic at least this far from zero.
    diagnostics : tuple of Diagnostic
        The problems that this test found, followed by those in the fit's data.
    outcome : str
        The statistic and its p-value, in one line.
    df_denom : float
        The denominator degrees of freedom, which allow for the noise in the estimated covariance.
        If they are finite, `pvalue` compares ``statistic * df_denom / (df * (df_denom + df - 1))``
        with an F distribution.
    """

    __test__ = False  # Not a test case, whatever pytest makes of the name.

    null: str
    statistic: float
    df: float | None
    pvalue: float
    diagnostics: tuple[Diagnostic, ...] = ()
    df_denom: float = np.inf

    @classmethod
    def of(
        cls, null: str, wald: inference.Wald, diagnostics: Sequence[Diagnostic] = ()
    ) -> "TestResult":
        """Return the result of a Wald test, or raise a `DataError` if it has no constraints."""
        if not wald.df:
            raise DataError(f"There is nothing to test: by construction there is {null}.")
        return cls(null, wald.statistic, wald.df, wald.pvalue, tuple(diagnostics), wald.df_denom)

    @property
    def outcome(self) -> str:
        """The statistic and its p-value, in one line."""
        name, value = "z" if self.df is None else f"chi2({self.df:.4g})", self.statistic
        if self.df is not None and np.isfinite(self.df_denom):
            name = f"F({self.df}, {self.df_denom:.1f})"
            value = inference.Wald(self.statistic, self.df, self.df_denom).f
        return f"{name} = {value:.3f}, p-value = {self.pvalue:.3f}"

    def __repr__(self) -> str:
        warnings = [line for each in self.diagnostics for line in wrap(diagnostic_line(each), 0, 2)]
        return "\n".join([f"H0: {self.null}", self.outcome, *warnings])


def placebo(record: Record, df_denom: float, diagnostics: Sequence[Diagnostic]) -> TestResult:
    """Test that the effects at all event times before the vote are jointly zero."""
    before = record.horizons < 0
    if not before.any():
        raise DataError(
            "There is no placebo to test: no event time before the vote was estimated. Use a "
            "window that starts earlier, such as window=(-3, 5)."
        )
    found = inference.wald(record.params[before], record.cov[np.ix_(before, before)], df_denom)
    null = f"no effect at {tau_names(record.horizons[before].tolist())}"
    return TestResult.of(null, found, diagnostics)


def placebo_pvalue(record: Record, df_denom: float) -> float:
    """Return the p-value of `placebo`, or NaN if there is nothing to test."""
    if not (before := record.horizons < 0).any():
        return np.nan
    found = inference.wald(record.params[before], record.cov[np.ix_(before, before)], df_denom)
    return found.pvalue if found.df else np.nan


def comparable_cells(cells: pd.DataFrame, horizons: Any) -> Bools:
    """Return an indicator of the rows of `cells` that enter the test of equal effects.

    These are the cohort estimates at the event times `horizons` (by default, from 0 on) at which at
    least two cohorts have an estimate.
    """
    tau = cells.index.get_level_values("tau")
    wanted = tau >= 0 if horizons is None else tau.isin(validate.read_horizons(horizons, tau))
    tested = pd.Series(cells["estimate"].notna().to_numpy() & wanted)
    tested &= tested.groupby(tau.to_numpy()).transform("sum") > 1
    if not tested.any():
        raise DataError(
            "There are no two cohorts to compare at these event times. Add a cohort term to the "
            "formula, or pass cohorts=."
        )
    if tested.sum() > MAX_CELLS:
        raise DataError(
            f"The test would compare {tested.sum():,} cohort estimates, and the limit is "
            f"{MAX_CELLS:,}. Pass fewer horizons=, or use fewer cohorts."
        )
    return tested.to_numpy()


def equal_cohort_effects(
    cells: pd.DataFrame, cov: Floats, df: Floats, groups: str, diagnostics: Sequence[Diagnostic]
) -> TestResult:
    """Test that the cohort estimates in `cells` are equal within each event time.

    `cov` and `df` come from `cohort_covariance`. `groups` is the word for the cohorts in the
    printed null hypothesis.
    """
    tau = cells.index.get_level_values("tau").to_numpy()
    found = inference.homogeneity_test(cells["estimate"].to_numpy(), cov, tau, df)
    null = f"all {groups} have the same effect at {tau_names(np.unique(tau).tolist())}"
    return TestResult.of(null, found, diagnostics)


def cohort_covariance(run: EstimationRun, tested: Bools) -> tuple[Floats, Floats]:
    """Return the covariance of the `tested` cohort estimates, and their degrees of freedom.

    `run` must have estimated each cohort separately. The degrees of freedom are those of each
    estimate's deviation from the mean at its event time. They are infinite for an exact fit.
    """
    records = [record for record, wanted in zip(run.cells, tested, strict=True) if wanted]
    spans = list(map(run.span, records))
    # The run's influence functions are scaled by the cohort weights, so divide those out.
    values = [
        run.influence[r.target, span] / r.weight for r, span in zip(records, spans, strict=True)
    ]
    votes = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    starts = np.cumsum([0, *map(len, values)])
    shape = len(records), run.influence.shape[1]
    by_vote = sparse.csr_matrix((np.concatenate(values), votes, starts), shape)
    influence = run.sum_by_cluster(by_vote)
    targets = np.array([record.target for record in records])
    cov = inference.floor_variances(inference.covariance(influence), run.study.dataset.resolution)
    is_exact = np.sqrt(cov.diagonal()) < 2 * run.study.dataset.resolution
    return cov, np.where(is_exact, np.inf, inference.deviation_df(influence, targets))
