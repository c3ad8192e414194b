"""The results offer statsmodels' interface, and their tables agree with one another."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

from dynrd import FormulaError
from tests.helpers import fit, flat, refused


def test_columns_agree_with_one_another(res):
    frame, limits = res.summary_frame(0.1), res.conf_int(0.1)
    assert isinstance(res, LikelihoodModelResults)
    assert (frame.index.name, frame.index.tolist()) == ("tau", list(range(-3, 6)))
    assert list(limits.columns) == [0, 1]
    np.testing.assert_allclose(limits[1], res.params + stats.norm.ppf(0.95) * res.bse)
    np.testing.assert_allclose(limits, frame[["ci_lower", "ci_upper"]])
    np.testing.assert_allclose(res.pvalues, stats.chi2.sf((res.params / res.bse) ** 2, 1))
    np.testing.assert_allclose(res.tvalues, frame["estimate"] / frame["se"])
    np.testing.assert_allclose(np.diag(res.cov_params()), res.bse**2)


def test_influence_functions_are_labeled_and_multiply_out_to_the_covariance(res):
    scores = res.scores
    assert scores.index.names == ["district", "year"]
    assert scores.index.is_monotonic_increasing
    assert len(scores) == res.nobs
    pd.testing.assert_frame_equal(scores.T @ scores, res.cov_params())


def test_cohort_estimates_average_to_the_effects(res):
    cells, frame = res.cells.loc[lambda cells: cells["skipped"].isna()], res.summary_frame()
    for name in ("estimate", "conventional"):
        np.testing.assert_allclose(
            (cells[name] * cells["weight"]).groupby("tau").sum(), frame[name]
        )
    for name in ("se", "conventional_se"):
        variance = ((cells[name] * cells["weight"]) ** 2).groupby("tau").sum()
        np.testing.assert_allclose(variance, frame[name] ** 2)
    counts = ["nobs", "n_untreated", "n_treated"]
    np.testing.assert_array_equal(cells[counts].groupby("tau").sum(), frame[counts])


def test_string_constraints(res):
    b, cov = res.params, res.cov_params()
    variance = (
        cov.loc["tau[5]", "tau[5]"] + cov.loc["tau[1]", "tau[1]"] - 2 * cov.loc["tau[5]", "tau[1]"]
    )
    z = (b["tau[5]"] - b["tau[1]"]) / variance**0.5
    test = res.t_test("tau[5] = tau[1]")
    assert test.tvalue.item() == pytest.approx(z)
    assert float(test.pvalue) == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert "c0" in str(test)

    names = ["tau[-3]", "tau[-2]", "tau[-1]"]
    statistic = b[names] @ np.linalg.solve(cov.loc[names, names], b[names])
    wald, f, placebo = (
        res.wald_test(", ".join(names)),
        res.f_test(np.eye(9)[:3]),
        res.test_placebo(),
    )
    assert [wald.statistic, 3 * f.fvalue, placebo.statistic] == pytest.approx([statistic] * 3)
    assert [wald.pvalue, f.pvalue] == pytest.approx([stats.chi2.sf(statistic, 3)] * 2)
    assert placebo.df == 3


def test_a_bad_constraint_lists_the_parameters(res):
    with refused("tau[-3] to tau[5]", error=FormulaError):
        res.t_test("tau[9] = 0")


def test_uniform_band_is_wider_repeatable_and_leaves_numpy_alone(res):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    band = res.conf_int(uniform=True)
    multiple = (band[1] - res.params) / res.bse
    np.testing.assert_allclose(multiple, multiple.iloc[0])
    assert 2.2 < multiple.iloc[0] < stats.norm.isf(0.025 / 9)
    pd.testing.assert_frame_equal(band, res.conf_int(uniform=True))
    np.testing.assert_array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_changing_what_is_returned_changes_nothing(res):
    before = str(res.summary(cohorts=True))
    for table in (
        res.params,
        res.bse,
        res.cov_params(),
        res.scores,
        res.cells,
        res.summary_frame(),
    ):
        table.iloc[(0, 0)[: table.ndim]] = 0
    assert str(res.summary(cohorts=True)) == before


def test_summary_fits_80_columns_and_shows_the_design(res):
    summary = res.summary(cohorts=True)
    assert isinstance(summary, Summary)
    assert max(map(len, str(summary).splitlines())) <= 80
    for fragment in (
        "Unit: district (450)",
        "Time: year, step 1",
        "1997-1999",
        f"{res.params.iloc[3]:.4f}",
    ):
        assert fragment in flat(summary)
    assert [row[0] for row in summary.tables[1].data[1:]] == list(res.params.index)
    assert "[0.05 0.95]" in flat(res.summary(alpha=0.1))


@pytest.mark.parametrize("scale", [1e-8, 1, 1e12])
def test_summary_survives_long_names_and_any_scale(data, scale):
    name = "the_price_" * 12
    data = data.assign(
        **{name: data.price * scale}, cohort=np.where(data.year < 8, "a" * 100, "b c " * 30)
    )
    res = fit(data, f"{name} ~ approve | vote_margin + cohort")
    assert max(map(len, str(res.summary(cohorts=True)).splitlines())) <= 80
    shown = [float(row[2]) for row in res.summary().tables[1].data[1:]]
    np.testing.assert_allclose(shown, res.bse, rtol=0.01)


def test_summary_col_beside_a_regression(res, clean, data):
    table = summary_col([res, clean, smf.ols("price ~ approve", data).fit()], stars=True).as_text()
    assert f"{res.params['tau[0]']:.4f}***" in table
    assert f"({clean.bse['tau[-3]']:.4f})" in table


def test_maketables(res, clean):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable([res, clean]).make(type="tex")
    assert f"{res.params['tau[0]']:.3f}" in table
    assert f"{clean.bse['tau[5]']:.3f}" in table
    assert res.params.index.name is None


def test_what_does_not_apply_says_so(res):
    with refused("t_test", error=NotImplementedError):
        res.predict()
    with refused("alpha"):
        res.conf_int(95)


def test_labeled_contrasts_go_by_their_labels(res):
    contrast = pd.Series({"tau[2]": 1, "tau[0]": -1})
    assert res.t_test(contrast).effect.item() == res.t_test("tau[2] - tau[0]").effect.item()
    assert res.cov_params(column="tau[1]") == pytest.approx(res.bse["tau[1]"] ** 2)


def test_the_summary_says_when_the_placebos_reject(data, clean):
    data["price"] += data.groupby("district").approve.shift(-1, fill_value=0)
    res = fit(data)
    (note,) = (found for found in res.diagnostics if found.code == "placebo-rejects")
    assert res.test_placebo().pvalue < 0.05
    assert flat(note.message) in flat(res.summary())
    assert "reject" not in flat(clean.summary())
