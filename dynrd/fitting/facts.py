"""The facts about the data that head the summary of every estimator."""

from dynrd.core.arrays import Array
from dynrd.core.panel import Dataset
from dynrd.core.wording import some


def data_facts(dataset: Dataset) -> list[tuple[str, str]]:
    """Return (label, text) pairs that name the column used in each role, omitting unused roles."""
    names, panel = dataset.names, dataset.panel
    facts = [
        ("Outcome", names.outcome),
        ("Treatment", names.treatment),
        ("Running", names.running),
        ("Unit", f"{panel.unit_name} ({panel.n_units:,})"),
        ("Time", f"{panel.period.name}, step {panel.step}"),
        ("Covariates", some(names.covariate_terms)),
        ("Weights", names.weights or ""),
        ("On record", names.covered or ""),
        ("Later passes", _with_count(names.passed_later, dataset.passed_later)),
        ("Other passes", _with_count(names.passed_other, dataset.passed_other)),
        ("Other kinds", "" if dataset.kinds is None else some(dataset.kinds.labels)),
    ]
    return [fact for fact in facts if fact[1]]


def _with_count(name: str | None, indicator: Array | None) -> str:
    """Return a column's name with the number of rows where it is true, or "" if it is unused."""
    return "" if indicator is None else f"{name} ({indicator.sum():,})"
