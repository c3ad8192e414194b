"""Run the draws of a simulation or a permutation test in parallel, reproducibly."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

from numpy.random import SeedSequence

from dynrd.core import validate
from dynrd.core.exceptions import DataError
from dynrd.core.wording import quote

_Outcome = TypeVar("_Outcome")


def repeated(
    task: Callable[[Sequence[SeedSequence]], list[_Outcome]],
    draws: int,
    seed: Any,
    n_jobs: Any,
    progress: Any,
    at_a_time: int = 1,
) -> Iterator[_Outcome]:
    """Run `task` for `draws` random draws, and yield the result of each in order.

    `task` receives the seeds of up to `at_a_time` draws, and returns a result for each. Every draw
    has its own seed, derived from `seed`, so the results do not depend on the number of joblib
    workers, `n_jobs`. With `progress`, a progress bar appears after three seconds.
    """
    from joblib import Parallel, delayed, effective_n_jobs
    from tqdm import tqdm

    root = SeedSequence(validate.integer("seed", seed, 0))
    if n_jobs is not None and not (validate.is_number(n_jobs) and n_jobs == int(n_jobs) != 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for all, not {quote(n_jobs)}.")
    n_jobs = None if n_jobs is None else int(n_jobs)  # joblib refuses a float such as 2.0.
    bar = tqdm(
        total=draws, unit="draw", delay=3, disable=not validate.boolean("progress", progress)
    )
    # In batches, because not every joblib backend can hand back results as they come.
    batch = max(8, at_a_time) * effective_n_jobs(n_jobs)
    with Parallel(n_jobs) as parallel, bar:
        for start in range(0, draws, batch):
            seeds = root.spawn(min(batch, draws - start))
            parts = (seeds[i : i + at_a_time] for i in range(0, len(seeds), at_a_time))
            yield from chain(*parallel(map(delayed(task), parts)))
            bar.update(len(seeds))
