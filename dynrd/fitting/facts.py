"""The lines at the top of every summary that say how the data was read."""

from dynrd.core.arrays import Array
from dynrd.core.panel import Dataset
from dynrd.core.wording import some


def data_facts(dataset: Dataset) -> list[tuple[str, str]]:
    """Say which columns played which part."""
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
    ]
    return [fact for fact in facts if fact[1]]


def _with_count(name: str | None, indicator: Array | None) -> str:
    return "" if indicator is None else f"{name} ({indicator.sum():,})"
