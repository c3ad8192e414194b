"""Bring the content of an older file up to the current format.

Migrations work on the file's own tags and field names, so they do not change when classes do. A
field that an older version lacks takes its class's default.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynrd.core.legacy import (
    EXPLAINED,
    OLD_ESTIMATOR,
    from_sentences,
    is_explained,
    split_facts,
    used_old_estimator,
)
from dynrd.core.records import period_noun


@dataclass
class StoredObject:
    """A record as a file holds it: its `tag` in the schema, and its `fields` by stored name."""

    tag: str
    fields: dict[str, Any]


def migrate(saved: StoredObject, version: int) -> None:
    """Update, in place, a fit or the fits of several outcomes, saved in format `version`."""
    if saved.tag == "Outcomes":
        for fit in saved.fields["fits"]:
            migrate(fit, version)
        return
    if version < 3:
        _flag_old_estimator(saved.fields)
    if version < 4:
        _sentences_to_diagnostics(saved.fields)
    if version < 7:
        _facts_to_description(saved.fields)


def _flag_old_estimator(saved: dict[str, Any]) -> None:
    """Flag a direct effect that version 0.2 measured wholly from the period before the vote."""
    design, report = saved["design"].fields, saved["record"].fields["report"].fields
    if design.get("estimand") != "adte" or design["window"][1] < 0:
        return
    is_old = used_old_estimator(report["notes"])
    dataset = {} if saved["dataset"] is None else saved["dataset"].fields
    if dataset.get("passed_later") is not None:
        is_old |= bool(dataset["passed_later"][dataset["votes"].fields["rows"]].any())
    if is_old:
        design["one_anchor"] = True
        report["cautions"] = (*report["cautions"], OLD_ESTIMATOR)


def _sentences_to_diagnostics(saved: dict[str, Any]) -> None:
    """Convert the warnings that formats 1 to 3 saved as sentences to `Diagnostic` records."""
    report, about_data = saved["record"].fields["report"].fields, ()
    if saved["dataset"] is not None:
        about_data = saved["dataset"].fields.pop("cautions")
        saved["dataset"].fields["diagnostics"] = from_sentences(about_data, about_data)
    report["diagnostics"] = from_sentences(report.pop("cautions"), about_data)


def _facts_to_description(saved: dict[str, Any]) -> None:
    """Recover the named fields that formats 1 to 6 kept only as lines of the summary's header."""
    report = saved["record"].fields["report"].fields
    described, report["facts"] = split_facts(report["facts"])
    periods = np.array([])
    step = described.get("step", "")
    if saved["dataset"] is not None:
        dataset = saved["dataset"].fields
        periods = dataset["panel"].fields["period"].fields["values"]
        step = dataset["panel"].fields["step"]
        if "covariates" in described:  # The header names only the first four.
            described["covariates"] = dataset["names"].fields["covariate_terms"]
    described["period"] = period_noun(step, periods)
    described["references"] = _reference_periods(saved)
    report["description"] = StoredObject("Description", described)


def _reference_periods(saved: dict[str, Any]) -> tuple[int, ...]:
    """Return the event times that are zero by construction in a fit of formats 1 to 6."""
    record = saved["record"].fields
    first, last = saved["design"].fields["window"]
    missing = [tau for tau in range(first, min(last + 1, 0)) if tau not in record["horizons"]]
    if saved["kind"] in ("OneStepRD", "StackedRD"):
        return tuple(tau for tau in missing if tau == -1)
    cells = record.get("cells")
    if cells is not None and "skipped" in cells.fields["values"]:
        explained = cells.fields["index"]["tau"][cells.fields["values"]["skipped"] == EXPLAINED]
        return tuple(tau for tau in missing if tau in explained)
    # A bias-aware fit keeps no cells, but one of its notes lists these event times.
    return tuple(tau for tau in missing if is_explained(tau, record["report"].fields["notes"]))
