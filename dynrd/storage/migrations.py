"""Bring the content of an older file up to the current format.

Migrations work on the file's own tags and field names, so they do not change when classes do. A
field that an older version lacks takes its class's default.
"""

from dataclasses import dataclass
from typing import Any

from dynrd.core.legacy import OLD_ESTIMATOR, from_sentences, used_old_estimator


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
