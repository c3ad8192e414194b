"""Live comparisons with rdrobust, to 1e-7."""

import numpy as np
import pytest

from tests.helpers import POOLED, assert_cell, at, cell, fit, linearized, static_rd, widths

KERNELS = ["triangular", "epanechnikov", "uniform"]
VARIANCES = ["nn", "HC0", "HC1", "HC2", "HC3"]
RULES = ["mserd", "msetwo", "cerrd"]
# Every pair of kernel, order and rule, and every variance with every kernel.
CASES = [
    {"kernel": kernel, "p": (i + j) % 3, "bandwidth": RULES[(i + 2 * j) % 3], "cov_type": variance}
    for i, kernel in enumerate(KERNELS)
    for j, variance in enumerate(VARIANCES)
] + [{"kernel": "triangular", "p": p, "bandwidth": rule} for p in (0, 1, 2) for rule in RULES]


def translate(options):
    return {
        "kernel": options["kernel"],
        "p": options["p"],
        "vce": options.get("cov_type", "nn").lower(),
    }


@pytest.fixture(params=["continuous", "tied"])
def panel(request, data):
    if request.param == "tied":
        data["vote_margin"] = (np.floor(data["vote_margin"] * 64) + 0.5) / 64
    return data


@pytest.mark.parametrize("options", CASES, ids=lambda case: "-".join(map(str, case.values())))
@pytest.mark.extended
def test_selected_bandwidths(panel, options):
    cells = fit(panel, window=(-2, 3), **options).cells.loc["all"]
    for tau in (-2, 0):
        votes = cell(panel, tau)
        expected = static_rd(votes.Y, votes.x, bwselect=options["bandwidth"], **translate(options))
        assert_cell(cells.loc[tau], expected)
    for tau in (1, 3):
        votes, given = cell(panel, tau), widths(cells.loc[tau])
        z = linearized(votes, given["h"], options["p"], options["kernel"])
        assert_cell(cells.loc[tau], static_rd(z, votes.x, **given, **translate(options)))


@pytest.mark.parametrize("cov_type", VARIANCES)
@pytest.mark.parametrize(
    ("h", "b"), [(0.12, 0.2), (0.2, 0.12), (0.15, None), ((0.1, 0.2), (0.25, 0.15))]
)
def test_fixed_bandwidths(panel, cov_type, h, b):
    cells = fit(panel, window=(0, 2), bandwidth=h, bias_bandwidth=b, cov_type=cov_type).cells
    given = {"h": list(np.broadcast_to(h, 2)), "b": list(np.broadcast_to(b or h, 2))}
    for tau in (0, 2):
        votes = cell(panel, tau)
        expected = static_rd(linearized(votes, h), votes.x, vce=cov_type.lower(), **given)
        assert_cell(cells.loc["all", tau], expected)


def test_bandwidth_of_a_direct_effect_is_that_of_its_outcome_linearized_at_the_pilot(data):
    votes = cell(data, 3)
    iqr = np.diff(np.quantile(votes.x, [0.25, 0.75], method="averaged_inverted_cdf"))[0]
    pilot = 2.576 * min(votes.x.std(), iqr / 1.349) * len(votes) ** -0.2
    expected = static_rd(linearized(votes, pilot), votes.x).filter(regex="^[hb]_")
    assert_cell(fit(data).cells.loc["all", 3], expected)


def test_more_matches(panel):
    row, votes = fit(panel, cov_kwds={"matches": 7}).cells.loc["all", 0], cell(panel, 0)
    assert_cell(row, static_rd(votes.Y, votes.x, nnmatch=7))


@pytest.mark.parametrize(("p", "q"), [(0, 2), (1, 3)])
def test_a_higher_bias_order_differs_only_in_the_selected_h(panel, p, q):
    row, votes = fit(panel, p=p, q=q).cells.loc["all", 0], cell(panel, 0)
    assert_cell(row, static_rd(votes.Y, votes.x, p=p, q=q).filter(regex="^b_"))
    assert_cell(row, static_rd(votes.Y, votes.x, p=p, q=q, **widths(row)))


def test_intent_to_treat_is_the_static_rd_of_the_later_outcome(data):
    votes = cell(data.assign(later=at(data, "price", 4)), 0).dropna(subset="later")
    assert_cell(fit(data, estimand="itt").cells.loc["all", 4], static_rd(votes.later, votes.x))


@pytest.mark.parametrize("cov_type", VARIANCES)
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("covariates", [[], ["before", "size"]])
def test_covariates_and_weights(data, cov_type, weights, covariates):
    data = data.assign(
        before=at(data, "price", -1), size=np.sqrt(data.district), w=1 + data.district % 5
    )
    formula = POOLED.replace(" |", "".join(f" + {name}" for name in covariates) + " |")
    options = {"bandwidth": 0.14, "bias_bandwidth": 0.22, "cov_type": cov_type, "weights": weights}
    cells = fit(data, formula, window=(0, 3), **options).cells.loc["all"]
    for tau in (0, 3):
        votes = cell(data, tau)
        expected = static_rd(
            linearized(votes, 0.14, weights=weights),
            votes.x,
            h=0.14,
            b=0.22,
            vce=cov_type.lower(),
            covs=votes[covariates].to_numpy() if covariates else None,
            weights=votes[weights].to_numpy(float) if weights else None,
        )
        assert_cell(cells.loc[tau], expected)


def test_donut_is_the_rd_without_the_nearest_votes(data):
    votes = cell(data, 0).query("abs(x) >= 0.02")
    assert_cell(fit(data, donut=0.02).cells.loc["all", 0], static_rd(votes.Y, votes.x))


def test_each_cohort_is_its_own_rd_and_the_average_is_by_size(data):
    data["cohort"] = np.where(data.year < 8, "early", "late")
    groups = dict(list(cell(data, 0).groupby("cohort")))
    expected = {name: static_rd(votes.Y, votes.x) for name, votes in groups.items()}
    estimates, standard_errors = (
        np.array([e[name] for e in expected.values()]) for name in ("estimate", "se")
    )
    for aggregate, sizes in (("size", list(map(len, groups.values()))), ("equal", [1, 1])):
        res = fit(data, POOLED + " + cohort", aggregate=aggregate)
        weights = np.divide(sizes, sum(sizes))
        for name in groups:
            assert_cell(res.cells.loc[name, 0], expected[name])
        assert res.params["tau[0]"] == pytest.approx(weights @ estimates, rel=1e-7)
        assert res.bse["tau[0]"] == pytest.approx(
            np.linalg.norm(weights * standard_errors), rel=1e-7
        )
