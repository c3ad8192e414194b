"""The spelling of an input does not matter, and any input gives numbers or our own error."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dynrd import (
    DataError,
    DynamicRD,
    EstimationWarning,
    FormulaError,
    OneStepRD,
    RecursiveRD,
    StackedRD,
    simulate,
)
from tests.helpers import POOLED, assert_same, fit

PANEL = simulate(150, 10, seed=2, hold_threshold=0.3, hold_time_sd=0.1, margin_time_sd=0.01).data
PANEL = PANEL.sample(frac=0.97, random_state=0)
SEEDS = st.integers(0, 2**32 - 1)
SCALES = st.builds(
    lambda sign, power: sign * 10.0**power, st.sampled_from([1, -1]), st.floats(-8, 12)
)
DESIGNS = st.fixed_dictionaries(
    {"window": st.just((-1, 2)), "lookback": st.integers(0, 2)},
    optional={
        "formula": st.sampled_from([POOLED, "price ~ approve + lag(price, 2) | vote_margin"]),
        "cohorts": st.just(2),
        "method": st.just("joint"),
        "time_effects": st.booleans(),
        "bandwidth": st.sampled_from(["mserd", "msetwo", "cerrd"]),
        "cov_type": st.sampled_from(["nn", "HC1", "cluster"]),
    },
)


@settings(max_examples=40)
@given(DESIGNS, SEEDS, st.booleans())
def test_row_order_index_and_unit_labels_do_not_matter(design, seed, tied):
    rng = np.random.default_rng(seed)
    panel = PANEL.assign(vote_margin=PANEL.vote_margin.round(2)) if tied else PANEL
    labels = np.array([f"{n:04d}é" for n in rng.permutation(151)])
    changed = panel.assign(district=labels[panel.district]).sample(frac=1, random_state=rng)
    assert_same(
        fit(changed.set_axis(rng.integers(0, 9, len(panel))), **design), fit(panel, **design)
    )


@settings(max_examples=30)
@given(
    DESIGNS,
    st.fixed_dictionaries(
        {
            name: st.sampled_from(
                ["int16", "Int64", "float32", "int32[pyarrow]", "object", "category"]
            )
            for name in ("district", "year", "approve")
        }
        | {
            name: st.sampled_from(["Float64", "double[pyarrow]", "object"])
            for name in ("price", "vote_margin")
        }
    ),
)
def test_dtypes_do_not_matter(design, dtypes):
    assert_same(fit(PANEL.astype(dtypes), **design), fit(PANEL, **design))


@settings(max_examples=30)
@given(DESIGNS, st.integers(-(10**9), 10**9), st.integers(1, 1000))
def test_the_origin_and_step_of_time_do_not_matter(design, origin, step):
    assert_same(fit(PANEL.assign(year=origin + step * PANEL.year), **design), fit(PANEL, **design))


@pytest.mark.extended
@settings(max_examples=40)
@given(DESIGNS, SCALES, SCALES, st.floats(-100, 100))
def test_units_of_measure_and_the_treated_side_do_not_matter(design, of_price, of_margin, shift):
    changed = PANEL.assign(
        price=of_price * (PANEL.price + shift), vote_margin=of_margin * (PANEL.vote_margin + shift)
    )
    assert_same(
        fit(changed, cutoff=of_margin * shift, **design), fit(PANEL, **design), of_price, 1e-7
    )


@st.composite
def small_panels(draw):
    rng = np.random.default_rng(draw(SEEDS))
    n_units, n_periods = draw(st.sampled_from([1, 3, 15, 40, 80])), draw(st.integers(1, 7))
    n, share = n_units * n_periods, st.sampled_from([0, 0.1, 0.6])
    digits = st.sampled_from([0, 1, 9])
    margin = rng.normal(draw(st.sampled_from([0, 0, 0, 1, 9])), 1, n).round(draw(digits))
    margin[rng.random(n) < draw(share)] = np.nan
    price = rng.normal(0, draw(st.sampled_from([0.2, 1, 1e-90, 1e90, 1e200])), n).round(
        draw(digits)
    )
    price[rng.random(n) < draw(share)] = np.nan
    keys = {"district": np.arange(n) // n_periods, "year": np.arange(n) % n_periods}
    values = {
        "price": price,
        "vote_margin": margin,
        "approve": margin >= 0,
        "w": rng.integers(0, 3, n),
    }
    return pd.DataFrame(keys | values)[rng.random(n) >= draw(share)]


FORMULAS = st.sampled_from(
    [POOLED, POOLED + " + year", "price ~ approve + lag(price) + C(w) | vote_margin"]
)
WINDOWS = st.tuples(st.integers(-2, 1), st.integers(1, 2))
ANY_OPTIONS = st.fixed_dictionaries(
    {"formula": FORMULAS, "window": WINDOWS, "lookback": st.integers(0, 2)},
    optional={
        "estimand": st.sampled_from(["itt", "hsu-shen"]),
        "method": st.just("joint"),
        "histories": st.just("all"),
        "balanced": st.just(True),
        "time_effects": st.just(True),
        "absent": st.just("untreated"),
        "weights": st.just("w"),
        "p": st.integers(0, 2),
        "kernel": st.just("uniform"),
        "bandwidth": st.sampled_from(["msetwo", "cerrd", 1, 1e9]),
        "cov_type": st.sampled_from(["HC0", "HC1", "HC3", "cluster"]),
        "aggregate": st.just("equal"),
        "min_clean_share": st.just(0),
        "min_obs": st.just(0),
    },
)


@contextlib.contextmanager
def only_our_errors():
    with warnings.catch_warnings(), contextlib.suppress(DataError, FormulaError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", EstimationWarning)
        yield


def assert_finite(res):
    assert np.isfinite(res.summary_frame().to_numpy(float)).all()
    assert np.isfinite(res.cov_params().to_numpy()).all()
    assert "nan" not in str(res.summary()).split()


@pytest.mark.extended
@settings(max_examples=400)
@given(small_panels(), ANY_OPTIONS)
def test_any_small_panel_gives_finite_numbers_or_our_error(panel, options):
    with only_our_errors():
        res = fit(panel, **options)
        assert_finite(res)
        assert (res.sample.sum(axis=1) == panel.vote_margin.count()).all()
        assert "Estimates by cohort" in str(res.summary(cohorts=True))
        for test in (res.test_placebo, res.test_cohorts):
            with only_our_errors():
                assert 0 <= test().pvalue <= 1
        for analysis in (res.test_common_trends, res.trend_bounds, res.first_stage, res.describe):
            with only_our_errors():
                assert analysis().summary().as_latex()
        with only_our_errors():
            assert 0 <= res.balance("w + lag(price)").test.pvalue <= 1
        with only_our_errors():
            assert_finite(res.per("w"))


@settings(max_examples=120)
@given(
    small_panels(),
    st.sampled_from([OneStepRD, RecursiveRD, StackedRD]),
    FORMULAS,
    WINDOWS,
    st.integers(0, 3),
)
def test_any_small_panel_gives_a_regression_or_our_error(panel, cls, formula, window, degree):
    with only_our_errors():
        assert_finite(cls.from_formula(formula, panel, window=window, degree=degree).fit())


PIECES = [
    "price",
    "approve",
    "vote_margin",
    "year",
    "x",
    "~",
    "|",
    "+",
    "-",
    "*",
    ":",
    "/",
    "**",
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
    ",",
    "'",
    '"',
    "I(",
    "C(",
    "Q(",
    "lag(",
    "np.log(",
    "0",
    "1",
    "2.5",
    ".",
    "\\",
    "#",
    "é",
]


@settings(max_examples=400)
@given(
    st.text(max_size=30)
    | st.lists(st.sampled_from(PIECES), max_size=12).map(" ".join)
    | st.builds(
        lambda at, pieces: POOLED[:at] + " ".join(pieces) + POOLED[at:],
        st.sampled_from([0, 5, 8, 15, 18, 29]),
        st.lists(st.sampled_from(PIECES), max_size=4),
    )
)
def test_any_text_gives_a_model_or_a_formula_error(text):
    try:
        model = DynamicRD.from_formula(text, PANEL)
    except FormulaError as error:
        assert len(str(error)) > 20
    except DataError as error:  # The text is a formula, whose columns do not suit their parts.
        assert all(symbol in text for symbol in "~|"), error
    else:
        assert model.formula == text
