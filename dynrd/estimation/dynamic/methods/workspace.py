"""Reuse the work of a fit that does not depend on the outcome.

The outcomes of one formula, and the permutations of one outcome, are usually estimated on the same
votes. They can then share the treatment histories, the nearest neighbors, the regressions for time
effects and the pilot fits of the bandwidth rule. Sharing changes no number.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dynrd.core.arrays import Ints
from dynrd.core.options import FitOptions
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.dynamic.methods.sample import CellSample
from dynrd.estimation.dynamic.study import Study


class Workspace:
    """Makes the timelines and samples of a single fit, and keeps none of them."""

    def timeline(self, study: Study, rows: Ints, estimands: Sequence[Estimand]) -> Timeline:
        """Return the periods around the votes in `rows`, as far as `estimands` look."""
        return study.timeline(rows, estimands)

    def sample(self, study: Study, members: Ints, options: FitOptions) -> CellSample:
        """Return the sample of the study's votes at the positions `members`."""
        return CellSample(study, members, options)


class SharedWorkspace(Workspace):
    """Keeps timelines and samples for fits with the same votes, cohorts, weights and options."""

    def __init__(self) -> None:
        self._timelines: dict[tuple[bytes, frozenset[int]], Timeline] = {}
        self._samples_by_size: dict[int, list[CellSample]] = {}

    def timeline(self, study: Study, rows: Ints, estimands: Sequence[Estimand]) -> Timeline:
        """Return the treatment histories that were already looked up, with the study's outcome."""
        periods = frozenset(offset for e in estimands for offset in (*e.offsets, e.horizon))
        if (key := (rows.tobytes(), periods)) in self._timelines:
            self._timelines[key] = self._timelines[key].with_outcome(study.dataset)
        else:
            self._timelines[key] = super().timeline(study, rows, estimands)
        return self._timelines[key]

    def sample(self, study: Study, members: Ints, options: FitOptions) -> CellSample:
        """Return the sample that was already prepared, with the study's covariates."""
        candidates = self._samples_by_size.setdefault(len(members), [])
        sample = next((each for each in candidates if each.holds(members)), None)
        if sample is None:
            candidates.append(sample := super().sample(study, members, options))
        sample.study, sample.is_cached = study, True
        vars(sample).pop("covariates", None)
        return sample


def workspaces_for(studies: Mapping[str, Study]) -> Iterator[tuple[str, Workspace]]:
    """Yield each outcome's name with a workspace, which outcomes on the same votes share.

    Such outcomes come one after another, so that only one workspace is in memory at a time.
    """
    for outcomes in _outcomes_by_votes(studies):
        workspace = SharedWorkspace() if len(outcomes) > 1 else Workspace()
        yield from ((outcome, workspace) for outcome in outcomes)


def _outcomes_by_votes(studies: Mapping[str, Study]) -> list[list[str]]:
    """Group the outcomes that have the same eligible votes, cohorts, weights and missing values."""
    groups: dict[tuple[bytes, ...], list[str]] = {}
    for outcome, study in studies.items():
        is_missing = np.packbits(np.isnan(study.dataset.outcome))
        arrays = study.votes, study.cohort, study.weights, is_missing
        key = tuple(array.tobytes() for array in arrays if array is not None)
        groups.setdefault(key, []).append(outcome)
    return list(groups.values())
