"""A report works with every option, keeps the fit's warnings, and raises none itself."""

import pytest

from tests.helpers import flat
from tests.properties.cases import hear


@pytest.mark.slow
def test_a_report_runs_and_draws_for_every_case(case):
    heard = hear(case.res.report, "wealth")
    assert not heard.text
    report = heard.value
    assert report.findings.loc[["sample", "density", "balance", "first_stage"], "ran"].all()
    shown = flat(report.summary())
    assert "nan" not in shown.split()
    assert all(each.message in shown for each in case.heard.diagnostics)
    assert "<svg" in report._repr_html_()
