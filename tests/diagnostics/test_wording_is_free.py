"""Nothing but the display depends on what a message or a remedy says."""

import pickle
import warnings

import numpy as np
import pytest

from dynrd import DataError, Diagnostic, DynamicRD, InferenceWarning, StackedRD
from tests.helpers import POOLED, fit
from tests.messages import codes_in

SHORT = {"window": (-1, 1), "lookback": 2}


def troubled_fits(data):
    """Fit models that raise mild and serious diagnostics of the data and of the fit."""
    rng = np.random.default_rng(0)
    data = data[data.district <= 160]
    data = data.assign(
        size=rng.normal(1.5, 1, len(data)),
        took=(rng.random(len(data)) < 0.3 + 0.1 * data.approve) & data.vote_margin.notna(),
    )
    few = {"cov_type": "cluster", "cov_kwds": {"groups": data.district % 12}}
    return [
        fit(data, "price ~ approve + np.log(size) | vote_margin", cohorts=4, **SHORT, **few),
        fit(data, "price ~ took | vote_margin", fuzzy=True, **SHORT),
        StackedRD.from_formula(POOLED, data, window=(1, 2), clean=2).fit(),
    ]


def behavior(data):
    """Return the estimates, the codes, the report's concerns and which methods are offered."""
    found = []
    for res in troubled_fits(data):
        try:
            has_sets = len(res.per(res).anderson_rubin()) > 0
        except DataError:
            has_sets = False
        findings = res.report().findings[["concern", "ran"]].to_dict()
        analyses = res.by("I(district > 80)"), res.calibrate(2), pickle.loads(pickle.dumps(res))
        codes = [set(codes_in(each)) for each in (res, *analyses)]
        found.append((res.params.tolist(), res.bse.tolist(), has_sets, findings, codes))
    return found


@pytest.mark.extended
def test_nonsense_in_every_message_changes_nothing_else(data, monkeypatch):
    expected, nonsense = behavior(data), {}
    initialize = Diagnostic.__init__

    def scramble(text):
        return text if "blorp" in text else nonsense.setdefault(text, f"blorp {len(nonsense)}")

    def scrambled(self, code, severity, message, remedy, *others, **named):
        initialize(self, code, severity, scramble(message), scramble(remedy), *others, **named)

    monkeypatch.setattr(Diagnostic, "__init__", scrambled)
    assert behavior(data) == expected
    assert len(nonsense) > 20
    assert [each[2] for each in expected] == [True, False, True]
    assert all(any(each[3]["concern"].values()) for each in expected)


def test_one_code_can_be_silenced_alone(data):
    model = DynamicRD.from_formula(POOLED, data, cohorts=10)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.district % 12}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "dropped-cohort")
        res = model.fit(**options)
    heard = [warning.message.diagnostic.code for warning in caught]
    assert "dropped-cohort" in codes_in(res)
    assert heard == [code for code in codes_in(res) if code != "dropped-cohort"]
    assert {warning.filename for warning in caught} == {__file__}
    with pytest.warns(InferenceWarning, match="^few-clusters: "):
        model.fit(**options)


def test_cautions_are_the_messages_of_the_records(data):
    balance = troubled_fits(data)[0].balance("size")
    assert balance.cautions == tuple(each.message for each in balance.diagnostics) != ()
