import gc
import io
import os
import signal
import subprocess
import sys

import joblib
import numba
import pytest

from tests.support import PAPER, ROOT
from trawlkit import ExpTrawl, FiniteBasis, FleetingPriceModel, LimitError, Poisson, Skellam, TrawlModel, compare
from trawlkit.common import deadline
from trawlkit.data.coerce import as_dataset
from trawlkit.engines.exponential.path_likelihood import SizePairs
from trawlkit.engines.exponential.paths import PathEngine

SKELLAM = TrawlModel(Skellam(), ExpTrawl())


@pytest.fixture(scope="module")
def days():
    return [PAPER.simulate(4000 + 3000 * seed, rng=seed) for seed in range(5)]


def assert_same(first, second):
    assert first.history.tolist() == second.history.tolist()
    assert first.cov_params().equals(second.cov_params())


@pytest.mark.parametrize(
    ("truth", "dt"),
    [
        (TrawlModel(FiniteBasis({1: 1, -1: 0.8, 2: 0.4, -2: 0.3}), ExpTrawl(1)), None),
        (FleetingPriceModel(Skellam(1, 1), ExpTrawl(2), 0.4), None),
        (TrawlModel(Skellam(1, 2), ExpTrawl(1)), 0.5),
    ],
)
def test_fits_do_not_depend_on_the_number_of_workers(truth, dt):
    paths = [truth.simulate(30 + 20 * seed, rng=seed) for seed in range(5)]
    data = [path.sample(dt) for path in paths] if dt else paths
    for n_jobs in (2, 7):
        assert_same(truth.fit(data, n_jobs=n_jobs), truth.fit(data))


def test_an_error_in_one_share_leaves_the_workers_usable(days):
    criterion = PathEngine(PAPER, as_dataset(days), "stationary")
    with criterion.spread(2):
        with pytest.raises(LimitError):
            criterion.loglike(PAPER.with_params({"phi": 1e-20}))
        assert criterion.loglike(PAPER) == pytest.approx(PAPER.loglike(days))


@pytest.mark.slow
def test_worker_processes(days):
    results = SKELLAM.fit(days)
    assert results.bootstrap(4, rng=0, n_jobs=2).params.equals(results.bootstrap(4, rng=0).params)
    models = [SKELLAM, TrawlModel(FiniteBasis(), ExpTrawl())]
    assert compare(models, days, n_jobs=2).equals(compare(models, days))
    with joblib.parallel_config(backend="loky"):
        assert_same(SKELLAM.fit(days, n_jobs=2), results)


def test_joblibs_own_settings(days):
    results = SKELLAM.fit(days)
    assert_same(SKELLAM.fit(days, n_jobs=None), results)
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        assert_same(SKELLAM.fit(days, n_jobs=None), results)
        found = results.bootstrap(3, rng=0, n_jobs=None).params
    assert found.equals(results.bootstrap(3, rng=0).params)


@pytest.mark.slow
def test_a_dask_cluster_receives_the_data_once(days, monkeypatch):
    distributed = pytest.importorskip("distributed")
    expected, sent = SKELLAM.fit(days), []

    def counting_state(self):
        sent.append(self.n_jumps)
        return self.__dict__

    monkeypatch.setattr(SizePairs, "__getstate__", counting_state)
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        with distributed.get_task_stream(client) as stream:
            assert_same(SKELLAM.fit(days, n_jobs=-1), expected)
        assert sorted(sent) == sorted(day.n_jumps for day in days)
        assert len({task["worker"] for task in stream.data}) == 2
        found = expected.bootstrap(3, rng=0, n_jobs=-1).params
    assert found.equals(expected.bootstrap(3, rng=0).params)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one process")
@pytest.mark.slow
def test_ctrl_c_stops_a_fit():
    code = (
        "from trawlkit import *\n"
        "model = TrawlModel(Skellam(1e4, 1e4), ExpTrawl(1))\n"
        "path = model.simulate(25, rng=0)\n"
        "model.fit([path, path], n_jobs=2, progress=True)"
    )
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", code], stderr=subprocess.PIPE, cwd=ROOT) as child:
        child.stderr.read(4)  # the progress bar shows that the fit has begun
        child.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in child.communicate()[1]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "switch", "shown"),
    [(Terminal, None, True), (Terminal, False, False), (io.StringIO, None, False), (io.StringIO, True, True)],
)
def test_progress_bars_show_in_terminals_only(monkeypatch, stream, switch, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(deadline, "DELAY", 0)
    model = TrawlModel(Poisson(1), ExpTrawl(1))
    model.fit(model.simulate(50, rng=0), progress=switch).bootstrap(2, rng=0, progress=switch)
    text = sys.stderr.getvalue()
    assert ("fit (em)" in text, "bootstrap" in text, bool(text)) == (shown, shown, shown)


@pytest.mark.slow
def test_compiling_is_announced_once_where_a_bar_would_show(tmp_path):
    code = (
        "import sys; from trawlkit.common.deadline import progress_bar\n"
        "from trawlkit.engines.exponential.stationary.count_window import log_power\n"
        "with progress_bar('fit', None, sys.argv[1] == 'on'): log_power(2.0, 3.0), log_power(2, 3)"
    )

    def mentions(choice, cache):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        done = subprocess.run(
            [sys.executable, "-c", code, choice], env=variables, capture_output=True, check=True, cwd=ROOT
        )
        return done.stderr.count(b"is compiling")

    assert [mentions("on", "first"), mentions("on", "first"), mentions("off", "second")] == [1, 0, 0]


@pytest.mark.parametrize("is_enabled", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(is_enabled):
    def sound(x):
        return x + 1

    def faulty(x):
        return x.absent

    sound.__module__ = faulty.__module__ = "trawlkit.common.compiled"
    (gc.enable if is_enabled else gc.disable)()
    try:
        assert numba.njit(sound)(1) == 2
        with pytest.raises(numba.TypingError):
            numba.njit(faulty)(1)
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()
