"""Spreading work over joblib's workers, with answers that do not depend on how many there are."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from trawlkit.common.deadline import progress_bar
from trawlkit.common.errors import Caution, ModelError, collecting, muting, warn_of

Starmap = Callable[[Callable[..., Any], list[Any]], Iterable[Any]]


def _workers(n_jobs: Any) -> int:
    """Check a number of workers. None means one, unless `joblib.parallel_config` says otherwise."""
    if n_jobs is None:
        import joblib

        return int(joblib.effective_n_jobs(None))
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise ModelError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    return int(n_jobs)


def _parallel(n_jobs: int, **options: Any) -> Any:
    """Return joblib's runner, yielding answers as they come if the backend can."""
    import joblib

    backend = joblib.parallel.get_active_backend(prefer=options.get("prefer"))[0]
    return joblib.Parallel(n_jobs, return_as="generator" if backend.supports_return_generator else "list", **options)


def run_all(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    prefer: str | None = None,
) -> list[Any]:
    """Call `function` on each tuple of arguments, and return the answers in order.

    The cautions of the calls are issued at the end, each once, in this thread and in the order of the tasks.
    """
    if (n_jobs := _workers(n_jobs)) == 1:
        running: Any = (_with_cautions(function, task) for task in tasks)
    else:
        import joblib

        running = _parallel(n_jobs, prefer=prefer)(joblib.delayed(_with_cautions)(function, task) for task in tasks)
    answers = []
    cautions = []
    with _cancelling(running), progress_bar(label, len(tasks), progress) as step:
        for answer, own_cautions in running:
            answers.append(answer)
            cautions += own_cautions
            step()
    warn_of(cautions)
    return answers


def _with_cautions(function: Callable[..., Any], task: tuple[Any, ...]) -> tuple[Any, list[Caution]]:
    with collecting() as cautions:
        return function(*task), cautions


@contextmanager
def _cancelling(running: Iterable[Any]) -> Iterator[None]:
    """Cancel the tasks that an error leaves over. joblib would warn of them, when the error says all."""
    try:
        yield
    except BaseException:
        if isinstance(running, Generator):
            with muting("joblib"):
                running.close()
        raise


def _ask(items: list[Any], hints: list[Any], method: str, argument: Any) -> list[tuple[Any, Any]]:
    answers = []
    for item, remembered in zip(items, hints, strict=True):
        item.hints = dict(remembered)
        answers.append((getattr(item, method)(argument), item.hints))
    return answers


@contextmanager
def _on_joblib(n_jobs: int) -> Iterator[Starmap]:
    import joblib

    with _parallel(n_jobs, prefer="threads", batch_size=1, pre_dispatch="all") as run:
        yield lambda function, tasks: run(joblib.delayed(function)(*task) for task in tasks)


@contextmanager
def _on_threads(count: int) -> Iterator[Starmap]:
    """Let this thread and others each take the next task, until none is left.

    joblib's own threads are asked for answers only every 10 ms, which is as long as a whole question may take.
    """
    from multiprocessing.pool import ThreadPool  # whose threads do not hold up Ctrl-C

    def starmap(function: Callable[..., Any], tasks: list[Any]) -> list[Any]:
        waiting = deque(enumerate(tasks))
        answers = [None] * len(tasks)
        errors: dict[int, Exception] = {}

        def work(_: object = None) -> None:
            while not errors:
                try:
                    number, task = waiting.popleft()
                except IndexError:
                    return
                try:
                    answers[number] = function(*task)
                except Exception as error:
                    errors[number] = error

        others = threads.map_async(work, range(count - 1), chunksize=1)
        try:
            work()
        finally:
            waiting.clear()
        others.get()
        if errors:
            raise errors[min(errors)]  # the one that a single worker would have met
        return answers

    with ThreadPool(max(count - 1, 1)) as threads:
        yield starmap


class Pool:
    """Items that are asked one question after another, such as the paths of a fit.

    The items go to the workers once. All that they remember between questions is in their `hints`,
    which travel with each question, so that it does not matter which worker answers.
    """

    def __init__(self, items: list[Any], weights: Sequence[float]) -> None:
        self.items = items
        self._weights = weights
        self._hints = [item.hints for item in items]
        self._map: Callable[..., list[Any]] | None = None

    def ask(self, method: str, argument: Any) -> list[Any]:
        """Call a method of every item, and return the answers in order."""
        pairs = self._map(method, argument) if self._map else _ask(self.items, self._hints, method, argument)
        self._hints = [hints for _, hints in pairs]
        return [answer for answer, _ in pairs]

    @contextmanager
    def spread(self, n_jobs: int | None) -> Iterator[None]:
        """Answer on `n_jobs` workers for a while: threads, unless another joblib backend is active."""
        if (n_jobs := _workers(n_jobs)) == 1 or len(self.items) == 1:
            yield
            return
        import joblib

        backend = joblib.parallel.get_active_backend(prefer="threads")[0]
        count = backend.effective_n_jobs(n_jobs)
        are_threads = getattr(backend, "supports_sharedmem", False)
        # Threads take small shares, so that a slow core does not keep the others waiting.
        shares = self._share(count * (32 if are_threads else 1))
        groups = [self.items[share] for share in shares]
        if (client := getattr(backend, "client", None)) is not None:  # Dask
            groups = client.scatter(groups, hash=False)
        with _on_threads(min(count, len(shares))) if are_threads else _on_joblib(n_jobs) as starmap:

            def ask_all(method: str, argument: Any) -> list[Any]:
                pairs = zip(groups, shares, strict=True)
                tasks = [(group, self._hints[share], method, argument) for group, share in pairs]
                return [pair for answers in starmap(_ask, tasks) for pair in answers]

            self._map = ask_all
            try:
                yield
            finally:
                self._map = None

    def _share(self, count: int) -> list[slice]:
        """Cut the items into consecutive runs of about equal weight."""
        middles = np.cumsum(self._weights) - np.divide(self._weights, 2)
        edges = np.linspace(0, np.sum(self._weights), count + 1)
        return [slice(*ends) for ends in itertools.pairwise(np.unique(np.searchsorted(middles, edges)).tolist())]
