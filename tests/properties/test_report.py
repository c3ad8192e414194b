"""A report works with every option, keeps the fit's warnings, and raises none itself."""

import pytest

from tests.helpers import flat
from tests.properties.cases import record_call


@pytest.mark.slow
def test_a_report_runs_and_draws_for_every_case(case):
    recorded = record_call(case.res.report, "wealth")
    assert not recorded.text
    report = recorded.value
    assert report.findings.loc[["sample", "density", "balance", "first_stage"], "ran"].all()
    shown = flat(report.summary())
    assert "nan" not in shown.split()
    assert all(each.message in shown for each in case.recorded.diagnostics)
    assert "<svg" in report._repr_html_()
