"""Tests of linear hypotheses about the effects at different event times."""

from typing import Any

import numpy as np
from patsy import DesignInfo, PatsyError
from statsmodels.stats.contrast import ContrastResults

from dynrd import inference
from dynrd.core.arrays import Floats
from dynrd.core.exceptions import FormulaError
from dynrd.core.lock import locked
from dynrd.core.wording import quote, tau_names
from dynrd.data import contrasts
from dynrd.diagnostics.postestimation.inheritance import inherited_by_tests, no_influence_functions
from dynrd.diagnostics.raising import raise_warnings
from dynrd.postestimation import hypotheses
from dynrd.results.estimates import EventStudyEstimates


class ResultsWithTests(EventStudyEstimates):
    """The base class that gives `EventStudyResults` statsmodels' tests and the placebo test."""

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array or tuple
            The hypotheses, as text such as ``"tau[5] = tau[1]"`` or as a matrix, as in statsmodels.
        cov_p, use_t : optional
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        found, rows = self._test("t_test", r_matrix, cov_p, use_t=False)
        if not (self.use_t if use_t is None else use_t):
            return found
        # Infinite degrees of freedom can give NaN p-values, and 1e9 is as good as infinite.
        df = np.minimum(self._contrast_df(rows), 1e9)
        df_denom = df if len(df) > 1 else df[0]
        return ContrastResults(
            t=found.statistic, sd=found.sd, effect=found.effect, df_denom=df_denom
        )

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, with a chi-squared test or, under `use_t`, an F test.

        Parameters
        ----------
        r_matrix : str, array or tuple
            The hypotheses, as text such as ``"tau[1] = 0, tau[2] = 0"`` or as a matrix, as in
            statsmodels.
        cov_p, invcov, use_f, df_constraints, scalar : optional
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_f = self.use_t if use_f is None else use_f
        found, rows = self._test(
            "wald_test",
            r_matrix,
            cov_p,
            invcov=invcov,
            use_f=use_f and not self.use_t,
            df_constraints=df_constraints,
            scalar=scalar,
        )
        if not (use_f and self.use_t):
            return found
        df_denom = float(min(self._contrast_df(rows, jointly=True)[0], 1e9))
        wald = inference.Wald(found.statistic, found.df_denom, df_denom)
        return ContrastResults(F=wald.f, df_num=wald.df, df_denom=df_denom)

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Test linear hypotheses jointly, as `wald_test` does, with an F statistic.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `wald_test`.
        cov_p, invcov : optional
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def test_placebo(self) -> hypotheses.TestResult:
        """Test that all effects before the vote are zero.

        Returns
        -------
        TestResult
            With the Wald ``statistic`` for the ``df`` event times before the vote. Its ``pvalue``
            is from an F distribution with ``df_denom`` degrees of freedom, because the chi-squared
            test rejects too often in small samples.
        """
        df_denom, found = np.inf, [no_influence_functions()]
        if self._df is not None:
            df_denom, found = self._df.placebo, []
        inherited = inherited_by_tests(self._fit.diagnostics)
        result = hypotheses.placebo(self._record, df_denom, [*found, *inherited])
        raise_warnings(found)
        return result

    @locked
    def _test(
        self, name: str, r_matrix: Any, cov_p: Any, **kwargs: Any
    ) -> tuple[ContrastResults, Floats]:
        """Run the statsmodels test called `name`, and return it with its contrast matrix."""
        horizons = self._record.horizons
        constraint = contrasts.align_contrast(r_matrix, horizons)
        cov_p = contrasts.align_covariance(cov_p, horizons)
        try:
            rows = DesignInfo(self._names).linear_constraint(constraint).coefs
            return getattr(self._statsmodels_results(), name)(
                constraint, cov_p=cov_p, **kwargs
            ), rows
        except (PatsyError, ValueError) as error:
            raise FormulaError(
                f"The constraint {quote(r_matrix)} cannot be tested. The parameters are "
                f"{tau_names(horizons.tolist())}. {error}"
            ) from error
