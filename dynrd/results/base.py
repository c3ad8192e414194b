"""The statsmodels face that the results of every estimator share."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd
from patsy import PatsyError
from statsmodels.base.model import LikelihoodModelResults

from dynrd import inference
from dynrd.core import checks
from dynrd.core.arrays import Array
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.panel import Dataset, require_data
from dynrd.core.records import Columns, Fit, Record, Scores
from dynrd.core.wording import quote, tau_name, tau_names
from dynrd.diagnostics import hypotheses
from dynrd.display import plots, summary
from dynrd.display.tables import Summary
from dynrd.inference import estimate_columns
from dynrd.results import storage
from dynrd.results.registry import restore

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults

ResultsT = TypeVar("ResultsT", bound="EventStudyResults")


class EventStudyResults(LikelihoodModelResults):
    """Effects by horizon, with their joint covariance.

    The base of the results of every model, and what `OneStepRD` and `RecursiveRD` return.
    Inference is large-sample: normal and chi-squared. Every table is a copy.

    Attributes
    ----------
    model : model
        The model that was fitted.
    """

    scale = 1.0
    use_t = False
    df_resid = np.inf

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model, self._fit = model, fit

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self._fit.outcome}, "
            f"{tau_names(self._record.horizons.tolist())}. See .summary().>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (storage.to_bytes(self._saved(with_data=True)),)

    @property
    def params(self) -> pd.Series:
        """The effects, indexed ``tau[-3]``, ``tau[-2]`` and so on."""
        return self._series("estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._series("se")

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics of `params`."""
        return self._series("z")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided normal p-values of `params`."""
        return self._series("pvalue")

    @property
    def nobs(self) -> int:
        """The votes used at any horizon; for a regression, its rows."""
        return self._record.nobs

    @property
    def cov_type(self) -> str:
        """The name of the variance estimator."""
        return self._record.report.cov_type

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as ``cov_params()``."""
        return pd.DataFrame(self._record.cov, self._names, self._names, copy=True)

    @property
    def scores(self) -> pd.DataFrame:
        """Each unit's score at each horizon, so that ``scores.T @ scores`` is the covariance."""
        units = self._dataset.panel.unit_index(self._scores.owners)
        return pd.DataFrame(self._scores.values.T, units, self._names, copy=True)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Give the covariance of `params`.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other : optional
            As in statsmodels. `column` may hold names.

        Returns
        -------
        DataFrame
            Labelled by horizon; an array if any argument is given.
        """
        if all(given is None for given in (r_matrix, column, scale, cov_p, other)):
            return self.normalized_cov_params
        if np.asarray(column).dtype.kind == "U":
            column = pd.Series(range(len(self._names)), self._names)[column]
        return self._on_arrays().cov_params(
            self._by_position(r_matrix), column, scale, cov_p, other
        )

    def conf_int(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Give confidence intervals, centred on `params`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        uniform : bool
            Give a sup-t band, which covers all horizons at once. It is the same on every call.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper in column 1.
        """
        columns = self._columns(alpha)
        limits = [columns["ci_lower"], columns["ci_upper"]]
        if checks.switch("uniform", uniform):
            margin = inference.sup_t_quantile(self._record.cov, alpha) * columns["se"]
            limits = [columns["estimate"] - margin, columns["estimate"] + margin]
        return pd.DataFrame(np.transpose(limits), self._names)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Such as ``"tau[5] = tau[1]"``, or a matrix as in statsmodels.
        cov_p, use_t : optional
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._test("t_test", r_matrix, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, by chi-squared.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Such as ``"tau[1] = 0, tau[2] = 0"``, or a matrix as in statsmodels.
        cov_p, invcov, use_f, df_constraints, scalar : optional
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._test(
            "wald_test",
            r_matrix,
            cov_p=cov_p,
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Give `wald_test` as an F statistic, with the same p-value.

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
            A Wald test, with ``statistic``, ``df`` and ``pvalue``.
        """
        return hypotheses.placebo(self._record)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give one row for each horizon.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``tau``, with ``estimate``, ``se``, ``z``, ``pvalue``, ``ci_lower``,
            ``ci_upper`` and ``nobs``, the votes behind the estimate. A dynamic RD adds
            ``conventional`` and ``conventional_se``, before bias correction, and the votes inside
            the bandwidth, ``n_untreated`` and ``n_treated``.
        """
        record = self._record
        return Columns({"tau": record.horizons}, self._columns(alpha) | record.extras).frame()

    def summary(self, alpha: float = 0.05, cohorts: bool = False) -> Summary:
        """Show the design as it was read, the estimates, and notes.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        cohorts : bool
            Add the estimates of each cohort.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.
        """
        cells = None
        if checks.switch("cohorts", cohorts):
            if self._record.cells is None:
                raise DataError(f"{self._fit.kind} has no cohorts. Leave out cohorts=True.")
            cells = self._record.cells.frame()
        return summary.of_fit(self._record.report, self.summary_frame(alpha), alpha, cells)

    def plot(self, ax: Axes | None = None, alpha: float = 0.05, uniform: bool = False) -> Figure:
        """Draw the event study.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        alpha : float
            0.05 gives 95% intervals.
        uniform : bool
            Add the band that covers all horizons at once.

        Returns
        -------
        matplotlib.figure.Figure
        """
        band = self.conf_int(alpha, True) if checks.switch("uniform", uniform) else None
        return plots.event_study(ax, self.summary_frame(alpha), band, alpha, self._axis_names)

    def save(self, path: storage.Target, remove_data: bool = False) -> None:
        """Write the results, so that `load` opens them in this and every later release.

        If writing fails, a file that was at `path` stays whole.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. The name is used as it is.
        remove_data : bool
            Leave the data out of the file. These results keep theirs.
        """
        storage.write(self._saved(not checks.switch("remove_data", remove_data)), path)

    @classmethod
    def load(cls: type[ResultsT], path: storage.Target) -> ResultsT:
        """Open what `save` wrote, for any model. Loading runs no code.

        Parameters
        ----------
        path : str, path or binary file
            What to read.

        Returns
        -------
        results
            Of the class that was saved.

        Raises
        ------
        DataError
            If the file is truncated, is not dynrd's, or is from a newer dynrd.
        """
        return cast(ResultsT, restore(storage.read(path)))

    def remove_data(self) -> None:
        """Drop the data and the scores, keeping the estimates and their tables.

        The model that was fitted is not changed. What needs the data then raises `DataError`.
        """
        slim = restore(self._saved(with_data=False))
        self.__dict__ = slim.__dict__

    def _not_offered(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise, as an event study has neither predictions nor a design matrix of terms."""
        raise NotImplementedError(
            "An event study has neither predictions nor terms. For hypotheses about its horizons, "
            "use t_test or wald_test."
        )

    predict = t_test_pairwise = wald_test_terms = _not_offered

    @property
    def _record(self) -> Record:
        return self._fit.record

    @property
    def _dataset(self) -> Dataset:
        return require_data(self._fit.dataset)

    @property
    def _names(self) -> list[str]:
        return [tau_name(horizon) for horizon in self._record.horizons]

    @property
    def _axis_names(self) -> plots.AxisNames:
        return plots.AxisNames(self._fit.outcome, self._fit.time)

    @property
    def _scores(self) -> Scores:
        _ = self._dataset  # Raises once the data, and so the scores, are removed.
        return cast(Scores, self._record.scores)

    def _columns(self, alpha: float = 0.05) -> dict[str, Array]:
        return estimate_columns(self._record.params, np.sqrt(self._record.cov.diagonal()), alpha)

    def _series(self, column: str) -> pd.Series:
        return pd.Series(self._columns()[column], self._names, copy=True)

    def _saved(self, with_data: bool) -> Fit:
        if with_data:
            return self._fit
        return replace(self._fit, dataset=None, record=replace(self._record, scores=None))

    def _on_arrays(self) -> LikelihoodModelResults:
        """Give statsmodels' tests the arrays that they need."""
        plain = LikelihoodModelResults(self.model, self._record.params, self._record.cov.copy())
        plain.df_resid = plain.df_resid_inference = 1e9  # Infinity would make an F test NaN.
        return plain

    def _by_position(self, r_matrix: Any) -> Any:
        """Put a contrast that is labelled by parameter into the order of `params`."""
        if (
            isinstance(r_matrix, pd.Series | pd.DataFrame)
            and r_matrix.axes[-1].isin(self._names).all()
        ):
            return r_matrix.reindex(self._names, axis=r_matrix.ndim - 1, fill_value=0).to_numpy()
        return r_matrix

    def _test(self, name: str, r_matrix: Any, **kwargs: Any) -> ContrastResults:
        try:
            return getattr(self._on_arrays(), name)(self._by_position(r_matrix), **kwargs)
        except (PatsyError, ValueError) as error:
            raise FormulaError(
                f"The constraint {quote(r_matrix)} cannot be tested. The parameters are "
                f"{tau_names(self._record.horizons.tolist())}. {error}"
            ) from error


def unpickle(content: bytes) -> EventStudyResults:
    """Rebuild pickled results. Pickles name this function, so it must stay where it is."""
    return restore(storage.from_bytes(content, "The pickle"))
