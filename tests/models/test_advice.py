"""Advice agrees with the manual, and names only options that the user's design can take."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

from dynrd import diagnostics
from tests.diagnostics import scenarios_fits
from tests.diagnostics.scenarios_fits import AT_THE_VOTE, panel, with_margin
from tests.helpers import fit, refused
from tests.messages import raised


def test_no_remedy_drops_the_time_effects():
    """The manual recommends time effects, so no check may advise against them."""
    found = raised(scenarios_fits.periods_with_few_votes.run, False)
    assert "few-votes-per-coefficient" in [each.code for each in found]
    texts = [each.remedy for each in found]
    for path in Path(diagnostics.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        texts += [str(node.value) for node in nodes if isinstance(node, ast.Constant)]
    against = r"(drop|remove|omit|leave out|without) (the )?time.effects|time_effects=False"
    assert not [text for text in texts if re.search(against, text, re.IGNORECASE)]


@pytest.mark.parametrize("estimand", ["adte", "itt"])
@pytest.mark.parametrize(("fuzzy", "take_up"), [(False, 1), (True, 0.8), (True, 1)])
def test_only_a_sharp_coarse_design_is_sent_to_fit_bias_aware(fuzzy, take_up, estimand):
    data = panel()
    data = with_margin(data, np.floor(10 * data.vote_margin) / 10 + 0.05)
    data["approve"] *= data.z <= data.z.quantile(take_up)
    options = {"fuzzy": fuzzy, "estimand": estimand, **AT_THE_VOTE}
    res = fit(data, method="joint", bandwidth=1, **options)
    (found,) = (each for each in res.diagnostics if each.code == "mass-points")
    assert ("fit_bias_aware" in found.remedy) == (not fuzzy)
    if fuzzy:
        with refused("fuzzy"):
            res.model.fit_bias_aware(1)
    else:
        assert np.isfinite(res.model.fit_bias_aware(1).params).all()


@pytest.mark.parametrize("method", ["fit", "fit_bias_aware"])
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("b", "bias_bandwidth="),
        ("bwselect", "bandwidth="),
        ("c", "cutoff="),
        ("cluster", 'cov_type="cluster"'),
        ("covs", "formula"),
        ("fuzzy", "fuzzy=True to from_formula"),
        ("h", "bandwidth="),
        ("level", "alpha="),
        ("nnmatch", '"matches"'),
        ("rho", "bias_bandwidth="),
        ("subset", "subset= to from_formula"),
        ("vce", "cov_type="),
        ("weights", "weights= to from_formula"),
        ("bandwith", "bandwidth"),
    ],
)
def test_an_rdrobust_option_or_a_misspelling_is_pointed_to_ours(clean, method, theirs, ours):
    with refused(repr(theirs), ours, error=TypeError):
        getattr(clean.model, method)(**{theirs: 1})
