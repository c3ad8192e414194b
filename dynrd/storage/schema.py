"""The tags and the field names that a file holds, and the classes that they are read into.

A file holds each field of these dataclasses under the field's own name. A class or a field can be
renamed freely: change the class here, or add ``stored_name="new_field"``. To add, remove or change
a field, raise `VERSION`, extend `migrations`, and add fixtures of the new version to the tests. A
test compares the stored names with those fixtures, so the format cannot change by accident.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.options import Design, FitOptions, RegressionDesign
from dynrd.core.panel import Dataset, KindCounts, Labels, Names, Panel, Votes
from dynrd.core.records import (
    DegreesOfFreedom,
    Denominator,
    Fit,
    FitDescription,
    FrameData,
    InfluenceFunctions,
    InfluenceIndex,
    OutcomeFits,
    Record,
    SummaryText,
)

FORMAT = "dynrd results"
VERSION = 7


class StoredClass(NamedTuple):
    """The class behind a tag, and the attribute that holds each of its stored fields."""

    cls: Any
    attributes: Mapping[str, str]


def _stored(cls: Any, /, **renamed: str) -> StoredClass:
    """Describe a dataclass. `renamed` maps a stored name to the field that now holds it."""
    stored_names = {attribute: name for name, attribute in renamed.items()}
    attributes = [each.name for each in fields(cls) if each.metadata.get("stored", True)]
    return StoredClass(cls, {stored_names.get(each, each): each for each in attributes})


SCHEMA = {
    "Saved": _stored(Fit),
    "Outcomes": _stored(OutcomeFits),
    "Record": _stored(Record, report="text", scores="influence", owners="observations"),
    "Report": _stored(SummaryText),
    "Description": _stored(FitDescription),
    "Scores": _stored(InfluenceFunctions, owners="observations"),
    "Columns": _stored(FrameData),
    "Owners": _stored(InfluenceIndex),
    "Degrees": _stored(DegreesOfFreedom),
    "Denominator": _stored(Denominator),
    "Design": _stored(Design, one_anchor="legacy_growth"),
    "RegressionDesign": _stored(RegressionDesign),
    "FitOptions": _stored(FitOptions),
    "Dataset": _stored(Dataset),
    "KindCounts": _stored(KindCounts),
    "Names": _stored(Names),
    "Panel": _stored(Panel),
    "Votes": _stored(Votes),
    "Labels": _stored(Labels),
    "Diagnostic": _stored(Diagnostic, about_data="_about_data", legacy_topic="_legacy_topic"),
}
