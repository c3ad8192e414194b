"""Work in four threads gives what it gives in one, and leaves the process as it found it."""

import pickle
import sys
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import joblib
import matplotlib
import pytest

from dynrd import DynamicRD, OneStepRD, datasets
from dynrd.core.lock import PROCESS_LOCK

# The second term is evaluated anew in each permutation, and the few clusters raise a warning.
FORMULA = "price ~ approve + np.abs(lag(price, 2) * district) | vote_margin"
DATA = datasets.load_referenda()


def model():
    return DynamicRD.from_formula(FORMULA, DATA, window=(-1, 1))


def fitted():
    return model().fit(cov_type="cluster", cov_kwds={"groups": DATA["district"] % 10})


def fit(path):
    results = fitted()
    return results.summary_frame().to_numpy().tolist(), str(results.summary()), results.diagnostics


def density(path):
    test = fitted().test_density()
    return test.pvalue, test.diagnostics


def permutations(path):
    found = fitted().calibrate(4)
    return found.draws.to_csv(), str(found.summary()), found.diagnostics


def report(path):
    found = OneStepRD.from_formula(FORMULA, DATA, window=(-2, 1)).fit().report()
    found.save(path)
    return path.read_text(encoding="utf-8"), found.diagnostics


def state():
    return list(warnings.filters), sys.stdout, dict.copy(matplotlib.rcParams)


def run(tasks, n_threads, folder):
    """Give each task's result, and count the warnings by their text."""
    paths, interval = [folder / f"{i}.html" for i in range(len(tasks))], sys.getswitchinterval()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = state()
        sys.setswitchinterval(1e-5)
        try:
            with ThreadPoolExecutor(n_threads) as pool:
                results = list(pool.map(lambda task, path: task(path), tasks, paths))
        finally:
            sys.setswitchinterval(interval)
        assert state() == before
    return results, Counter(str(warning.message) for warning in caught)


@pytest.mark.parametrize("repeats", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_four_threads_give_the_results_and_warnings_of_one(repeats, tmp_path):
    tasks = [report, fit, density, permutations]
    alone, warned = run(tasks, 1, tmp_path)
    assert any(text.startswith("few-clusters") for text in warned)
    together, all_warned = run(tasks * repeats, 4, tmp_path)
    assert together == alone * repeats
    assert all_warned == {text: n * repeats for text, n in warned.items()}


def test_the_lock_is_free_while_workers_run(monkeypatch):
    results, call, was_free = fitted(), joblib.Parallel.__call__, []

    def is_free():
        if acquired := PROCESS_LOCK.acquire(blocking=False):
            PROCESS_LOCK.release()
        return acquired

    def checked(parallel, tasks):
        with ThreadPoolExecutor(1) as pool:
            was_free.append(pool.submit(is_free).result())
        assert all(was_free)  # Otherwise the workers would wait forever.
        return call(parallel, tasks)

    alone = results.calibrate(4)
    monkeypatch.setattr(joblib.Parallel, "__call__", checked)
    with joblib.parallel_backend("threading"):
        assert results.calibrate(4, n_jobs=2).draws.equals(alone.draws)
    assert was_free


def test_a_model_holds_no_lock_and_so_pickles():
    original = model()
    assert pickle.loads(pickle.dumps(original)).fit().params.equals(original.fit().params)
