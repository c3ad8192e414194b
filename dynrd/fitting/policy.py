"""Estimate the policy effect at each discount, and build the record that results keep."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Array, Floats
from dynrd.core.diagnostic import Diagnostic, as_sentences, collect
from dynrd.core.exceptions import DataError, NotEstimable
from dynrd.core.options import Design
from dynrd.core.records import Denominator, FitDescription, Record, SummaryText
from dynrd.core.skip_reasons import explain
from dynrd.core.wording import count, listed, span
from dynrd.diagnostics.fits.policy import check_policy_fit, remedy_for_gaps
from dynrd.estimation.dynamic.exclusions import describe_exclusions
from dynrd.estimation.dynamic.methods import policy
from dynrd.estimation.dynamic.methods.policy import PolicyRun, PolicySample
from dynrd.estimation.dynamic.methods.run import EstimationPlan
from dynrd.estimation.dynamic.study import ExclusionRule

_ONLY_FOR_FIT = (
    "window",
    "lookback",
    "histories",
    "estimand",
    "cohorts",
    "time_effects",
    "balanced",
    "absent",
)
"""The model's options whose place the definition of the policy effect takes."""


def require_votes(sample: PolicySample) -> None:
    """Raise `DataError` if no vote is usable."""
    if len(sample.usable):
        return
    sentences = [f"No vote can be used for the policy effect. The votes are: {_left_out(sample)}."]
    if len(sample.study.votes):
        sentences.append(remedy_for_gaps(sample))
    raise DataError(" ".join([*sentences, *as_sentences(sample.dataset.diagnostics)]))


def record_of(
    sample: PolicySample,
    plan: EstimationPlan,
    discounts: Sequence[float],
    unweighted: Diagnostic | None,
) -> Record:
    """Return the record of the fit, whose ``horizons`` only number the `discounts`.

    `unweighted` reports any votes without a weight. The degrees of freedom are stored in place of
    the influence functions.
    """
    _require_whole_units(sample, plan)
    runs = [_estimate(sample, plan, discount) for discount in discounts]
    rows = list(map(_further_columns, runs))
    extras: dict[str, Array] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    influence = _by_cluster(runs, [run.effect.influence[1] for run in runs])
    of_passes = _by_cluster(runs, [run.passes.influence[0] for run in runs])
    resolution = min(run.outcome.study.dataset.resolution for run in runs)
    cov = inference.floor_variances(inference.covariance(influence), resolution)
    denominator = inference.denominator(extras["passes_jump"], influence, of_passes)
    text = _summary_text(sample, runs, denominator, np.sqrt(cov.diagonal()))
    return Record(
        horizons=np.arange(len(runs)),
        params=np.array([run.effect.values[1] for run in runs]),
        cov=cov,
        nobs=int(extras["nobs"].max()),
        extras={"df": inference.satterthwaite_df(influence), **extras},
        text=replace(text, diagnostics=_with_weights(text.diagnostics, unweighted)),
        influence=None,
        options=plan.options,
        use_t=plan.options.use_t,
        denominator=denominator,
    )


def _with_weights(
    found: Sequence[Diagnostic], unweighted: Diagnostic | None
) -> tuple[Diagnostic, ...]:
    """Replace the model's count of the votes without a weight by that of this fit."""
    if unweighted is None:
        return tuple(found)
    return collect(*(each for each in found if each.code != unweighted.code), unweighted)


def _require_whole_units(sample: PolicySample, plan: EstimationPlan) -> None:
    """Raise `DataError` if the clusters separate votes whose sums share outcomes."""
    assert plan.clusters is not None
    dataset = sample.dataset
    units = dataset.panel.unit[dataset.votes.rows[sample.usable]]
    clusters = plan.clusters.codes[sample.usable]
    order = units.argsort(kind="stable")
    is_split = (np.diff(units[order]) == 0) & (np.diff(clusters[order]) != 0)
    if is_split.any():
        n_units = len(np.unique(units[order][1:][is_split]))
        raise DataError(
            f"The clusters {plan.clusters.name!r} split the votes of {count(n_units, 'unit')}. "
            "The sums of a unit's votes share its later outcomes, so a policy effect needs each "
            "unit to stay in one cluster. Name such clusters, or leave out cov_kwds."
        )


def _estimate(sample: PolicySample, plan: EstimationPlan, discount: float) -> PolicyRun:
    """Estimate the effect at one `discount`, or raise `DataError` with the reason."""
    try:
        return policy.estimate(sample, plan, discount)
    except NotEstimable as error:
        n_votes = len(sample.discounted(discount).votes)
        sentences = [
            f"With a discount of {discount:g}, the policy effect cannot be estimated from its "
            f"{count(n_votes, 'vote')}, {explain([error.args[0]])}."
        ]
        if n_votes < len(sample.usable):
            sentences.append("The later votes have no weight, so use a discount nearer to 1.")
        elif not isinstance(plan.options.bandwidth, str):
            sentences.append("Try a wider bandwidth=.")
        sentences.append(_note_on_left_out(sample))
        if len(sample.usable) < len(sample.study.votes):
            sentences.append(remedy_for_gaps(sample))
        sentences += as_sentences(sample.dataset.diagnostics)
        raise DataError(" ".join(filter(None, sentences))) from None


def _by_cluster(runs: Sequence[PolicyRun], influence: Sequence[Floats]) -> Floats:
    """Sum each run's row of `influence` by cluster. The runs may have different votes."""
    rows = [run.outcome.sum_by_cluster(row) for run, row in zip(runs, influence, strict=True)]
    size = max(map(len, rows))
    return np.array([np.pad(row, (0, size - len(row))) for row in rows])


def _further_columns(run: PolicyRun) -> dict[str, float]:
    """Return what ``summary_frame`` shows of a run, beside the effect and its interval."""
    (cell,) = run.outcome.cells
    details = cell.details
    conventional = run.outcome.covariance(run.effect.influence[:1])
    return {
        "discount": run.discount,
        "outcome_jump": run.outcome.effects.values[0],
        "outcome_jump_se": np.sqrt(run.outcome.cov[0, 0]),
        "passes_jump": run.passes.effects.values[0],
        "passes_jump_se": np.linalg.norm(run.outcome.sum_by_cluster(run.passes.influence)),
        "conventional": run.effect.values[0],
        "conventional_se": np.sqrt(conventional[0, 0]),
        "nobs": cell.nobs,
        "n_untreated": details.n[0],
        "n_treated": details.n[1],
        "h_untreated": details.h[0],
        "h_treated": details.h[1],
        "b_untreated": details.b[0],
        "b_treated": details.b[1],
    }


def _summary_text(
    sample: PolicySample, runs: Sequence[PolicyRun], denominator: Denominator, se: Floats
) -> SummaryText:
    """Return the summary's text, and run the diagnostics."""
    dataset = sample.dataset
    plan = runs[0].outcome.plan
    assert plan.clusters is not None
    options = plan.options
    cells = [run.outcome.cells[0] for run in runs]
    side = "above" if sample.sides.treated_above else "below"
    n_clusters = max(run.outcome.n_clusters for run in runs)
    facts = [
        ("Cutoff", f"{dataset.names.cutoff_text}, treated {side}"),
        ("Periods", _periods(sample)),
        ("Donut", f"{sample.design.donut:.4g}" if sample.design.donut else ""),
        ("Votes used", f"{max(cell.nobs for cell in cells):,} of {len(dataset.votes.rows):,}"),
        ("Local fit", f"p={options.p}, q={options.q}, {options.kernel}"),
        ("Bandwidth", options.bandwidth if isinstance(options.bandwidth, str) else "fixed"),
        ("h", span([width for cell in cells for width in cell.details.h])),
        ("b", span([width for cell in cells for width in cell.details.b])),
        ("Std. errors", f"cluster by {plan.clusters.name} ({n_clusters:,})"),
    ]
    return SummaryText(
        title="Dynamic RD: the effect of moving the threshold",
        cov_type=options.cov_type,
        description=FitDescription.of(dataset, clusters=plan.clusters.name, time_effects=True),
        facts=tuple(fact for fact in facts if fact[1]),
        notes=tuple(filter(None, _notes(sample, runs))),
        diagnostics=check_policy_fit(sample, runs, denominator, se),
    )


def _periods(sample: PolicySample) -> str:
    values = sample.dataset.panel.period.values
    return f"{values[sample.first_period]} to {values[sample.last_period]}"


def _notes(sample: PolicySample, runs: Sequence[PolicyRun]) -> list[str]:
    """Return the notes on what is moved, what is assumed, and which votes are used."""
    dataset = sample.dataset
    notes = [
        f"The threshold is moved in every period from {_periods(sample)}, and the sums end with "
        "the last of them. The effect holds only for a small move, and if nobody reacts to the "
        "rule itself.",
        _note_on_pooling(sample),
    ]
    if not dataset.votes.chosen.all():
        notes.append("The threshold moves only for the votes in the subset, but all passes count.")
    if dataset.passed_later is not None and dataset.passed_later.any():
        notes.append(
            "The threshold moves for each period's first ballot. Any passes later in a period "
            "count as one more pass."
        )
    if sample.design.fuzzy:
        notes.append("The design is fuzzy, so the passes are the treatments actually received.")
    n_negligible = len(sample.usable) - min(run.outcome.cells[0].nobs for run in runs)
    if n_negligible:
        notes.append(
            f"Discounting leaves up to {count(n_negligible, 'later vote')} with a weight below "
            f"{policy.NEGLIGIBLE:g}, and those are left out."
        )
    return [*notes, _note_on_left_out(sample)]


def _note_on_pooling(sample: PolicySample) -> str:
    """Say that all votes are pooled, and name the model's options that therefore play no part."""
    note = "All votes are pooled, whatever their history, with an effect for each period."
    design = sample.design
    usual = Design()
    names = [
        f"{name}="
        for name in _ONLY_FOR_FIT
        if name in (design.given or ()) or getattr(design, name) != getattr(usual, name)
    ]
    if sample.dataset.votes.cohort is not None and not design.auto_cohorts:
        names.append("the cohorts")
    if design.time_effects and "time_effects=" in names:
        names.remove("time_effects=")
    if not names:
        return note
    return f"{note} Only fit() uses {listed(names, len(names))}."


def _note_on_left_out(sample: PolicySample) -> str:
    left_out = _left_out(sample)
    return f"Votes not studied: {left_out}." if left_out else ""


def _left_out(sample: PolicySample) -> str:
    """Count the votes that are not usable, by their reason."""
    study = sample.study
    n_outside = int((~sample.is_in_span).sum())
    counts = study.excluded.copy()
    counts[ExclusionRule.NOT_IN_SUBSET] -= n_outside
    n_gaps = len(study.votes) - len(sample.usable)
    parts = [describe_exclusions(counts)]
    if n_outside:
        on_record = "" if sample.dataset.coverage is None else " and a record of votes"
        parts.insert(0, f"{n_outside:,} outside the periods with outcomes{on_record}")
    if n_gaps:
        parts.append(f"{n_gaps:,} with a gap in their sums")
    return ", ".join(filter(None, parts))
