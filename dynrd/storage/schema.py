"""The tags and the field names that a file holds, and the classes that they are read into.

The names in quotes are the file format. A class or an attribute can be renamed freely: change the
class here, or add ``stored_name="new_attribute"``. To add, remove or change a stored field, raise
`VERSION`, extend `migrations`, and add fixtures of the new version to the tests.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.options import Design, FitOptions, RegressionDesign
from dynrd.core.panel import Dataset, KindCounts, Labels, Names, Panel, Votes
from dynrd.core.records import (
    DegreesOfFreedom,
    Denominator,
    Fit,
    FrameData,
    InfluenceFunctions,
    InfluenceIndex,
    OutcomeFits,
    Record,
    SummaryText,
)

FORMAT = "dynrd results"
VERSION = 6


class StoredClass(NamedTuple):
    """The class behind a tag, and the attribute that holds each of its stored fields."""

    cls: Any
    attributes: Mapping[str, str]


def _stored(cls: type, fields: str, /, **renamed: str) -> StoredClass:
    """Describe a class by its stored `fields`, and the attributes of any that were `renamed`."""
    return StoredClass(cls, {name: renamed.get(name, name) for name in fields.split()})


SCHEMA = {
    "Saved": _stored(Fit, "kind formula outcome time design dataset record"),
    "Outcomes": _stored(OutcomeFits, "fits diagnostics"),
    "Record": _stored(
        Record,
        "horizons params cov nobs extras report scores cells cell_cov sample options use_t "
        "degrees cell_df cohort_averages untreated_mean owners denominator",
        report="text",
        scores="influence",
        owners="observations",
    ),
    "Report": _stored(SummaryText, "title cov_type facts notes diagnostics"),
    "Scores": _stored(
        InfluenceFunctions,
        "owners values cohorts clusters n_clusters cluster_name cluster_labels",
        owners="observations",
    ),
    "Columns": _stored(FrameData, "index values"),
    "Owners": _stored(InfluenceIndex, "unit period cluster cluster_name"),
    "Degrees": _stored(DegreesOfFreedom, "horizons average placebo"),
    "Denominator": _stored(Denominator, "values se cov"),
    "Design": _stored(
        Design,
        "window lookback estimand cohorts histories balanced time_effects donut absent mismatch "
        "fuzzy one_anchor",
        one_anchor="legacy_growth",
    ),
    "RegressionDesign": _stored(RegressionDesign, "window degree reach"),
    "FitOptions": _stored(
        FitOptions,
        "bandwidth bias_bandwidth p q kernel cov_type matches aggregate min_clean_share min_obs "
        "scale method use_t",
    ),
    "Dataset": _stored(
        Dataset,
        "names panel outcome treated held votes diagnostics passed_later coverage passed_other "
        "row_weights listed_votes passed_later_own passed_later_other kinds",
    ),
    "KindCounts": _stored(KindCounts, "labels held passed passed_later"),
    "Names": _stored(
        Names,
        "outcome treatment running cutoff covariates covariate_terms weights passed_later "
        "covered conditional_on passed_other",
    ),
    "Panel": _stored(Panel, "unit unit_keys period clock step gapless"),
    "Votes": _stored(Votes, "rows margin chosen weights cohort covariates conditions"),
    "Labels": _stored(Labels, "name codes values"),
    "Diagnostic": _stored(
        Diagnostic,
        "code severity message remedy event_times sources about_data legacy_topic",
        about_data="_about_data",
        legacy_topic="_legacy_topic",
    ),
}
