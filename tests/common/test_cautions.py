"""Warnings reach the caller once each, whichever thread or process did the work."""

import threading
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest

import trawlkit
from trawlkit import DataWarning, ExpTrawl, Poisson, TrawlModel
from trawlkit.common.errors import collecting, muting, warn
from trawlkit.common.parallel import run_all


def test_no_package_code_swaps_the_filters_of_the_process():
    sources = Path(trawlkit.__file__).parent.rglob("*.py")
    assert [file.name for file in sources if "catch_warnings" in file.read_text(encoding="utf-8")] == []


def test_a_thread_collects_only_its_own_cautions():
    other = threading.Thread(target=warn, args=("from the other thread", DataWarning))
    with warnings.catch_warnings(record=True, action="always") as shown, collecting() as held:
        other.start()
        other.join()
        warn("from this thread", DataWarning)
    assert [caution.message for caution in held] == ["from this thread"]
    assert [str(one.message) for one in shown] == ["from the other thread"]


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_workers_warn_once_from_the_calling_thread(n_jobs):
    seen = []
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: seen.append((str(message), threading.current_thread()))
        run_all(warn, [(text, DataWarning) for text in "abab"], n_jobs, False, "", "threads")
    assert seen == [("a", threading.current_thread()), ("b", threading.current_thread())]


def test_separate_fits_on_threads_name_the_right_series_and_leave_warnings_working():
    model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    series = {f"s{k}": np.zeros(60) if k % 3 == 0 else model.simulate(60, rng=k, dt=1).values for k in range(12)}
    with warnings.catch_warnings(record=True, action="always") as caught:
        with joblib.parallel_config("threading"):
            model.fit_each(series, n_jobs=4)
        warnings.warn("afterwards", stacklevel=1)
    assert [str(one.message).partition(":")[0] for one in caught] == [
        *(f"Series 's{k}'" for k in (0, 3, 6, 9)),
        "afterwards",
    ]


def test_muting_that_overlaps_between_threads_leaves_the_filters_as_they_were():
    before = list(warnings.filters)
    first, second = muting(__name__), muting(__name__)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    warnings.warn("still muted, or the suite would raise it", stacklevel=1)
    second.__exit__(None, None, None)
    assert warnings.filters == before


@pytest.mark.slow
def test_separate_fits_on_dask_name_the_right_series():
    from distributed import Client

    model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    series = {f"s{k}": np.zeros(60) if k % 3 == 0 else model.simulate(60, rng=k, dt=1).values for k in range(9)}
    with (
        Client(processes=False, n_workers=1, threads_per_worker=3, dashboard_address=None),
        joblib.parallel_config("dask"),
        pytest.warns(DataWarning) as caught,
    ):
        model.fit_each(series, n_jobs=3)
    assert [str(one.message)[:11] for one in caught if one.category is DataWarning] == [
        f"Series 's{k}'" for k in (0, 3, 6)
    ]
