"""The ways to estimate that an engine's methods choose among."""

from collections.abc import Callable
from typing import NamedTuple

from trawlkit.engines.interface import EMSteps
from trawlkit.engines.methods import Method, Search
from trawlkit.estimation.em import locate_by_em, search_by_em
from trawlkit.estimation.lbfgs import run_lbfgs, search_by_lbfgs
from trawlkit.estimation.mcem import best_sketch
from trawlkit.estimation.non_negative import search_bounds, search_partial
from trawlkit.estimation.pairwise import search_moments, search_pairs
from trawlkit.estimation.panels import search_from_a_sample
from trawlkit.estimation.problem import Outcome, Problem
from trawlkit.estimation.quasi_newton import locate_by_quasi_newton, search_by_quasi_newton
from trawlkit.estimation.vanishing import search_with_boundaries
from trawlkit.process import Process


class Searcher(NamedTuple):
    """A way to estimate."""

    search: Callable[[Problem], Outcome]
    #: A quicker way to get near the maximum, with no standard errors.
    locate: Callable[[Problem], Process] | None = None


def _by_newton(problem: Problem) -> Outcome:
    return problem.finish(problem.space.origin)


def _in_closed_form(problem: Problem) -> Outcome:
    """With nothing hidden, one step of EM reaches the maximum."""
    assert isinstance(problem.engine, EMSteps)
    best = problem.engine.em_step(problem.start, problem.settings.fixed).target
    problem.record(problem.engine.loglike(best))
    return problem.finish(problem.space.position(best))


def _among_many_maxima(problem: Problem) -> Outcome:
    """Climb from each of the engine's starts, unless the user has given one."""
    if None not in problem.engine.process.params.values():
        return search_by_quasi_newton(problem)
    return problem.relabelled(problem.finish(problem.best_mode(run_lbfgs)))


_SEARCHERS: dict[Search, Searcher] = {
    # These need only `loglike`.
    "newton": Searcher(_by_newton),
    "lbfgs": Searcher(search_by_lbfgs),
    "pairs": Searcher(search_pairs),
    "moments": Searcher(search_moments),
    "partial": Searcher(search_partial),
    "bounds": Searcher(search_bounds),
    # These need `Pieces`.
    "quasi-newton": Searcher(search_by_quasi_newton, locate_by_quasi_newton),
    "many maxima": Searcher(_among_many_maxima),
    # These need `EMSteps`.
    "em": Searcher(search_by_em, locate_by_em),
    "closed form": Searcher(_in_closed_form),
    # This needs `Panels`.
    "from a sample": Searcher(search_from_a_sample, locate_by_quasi_newton),
    # This needs `MonteCarlo`.
    "monte carlo em": Searcher(search_with_boundaries, best_sketch),
}


def searcher_of(method: Method) -> Searcher:
    """Return the way that a method names or brings."""
    return Searcher(method.search) if callable(method.search) else _SEARCHERS[method.search]
