"""Errors for what statsmodels and arch spell otherwise, which give our spelling."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_KEYWORDS = {
    "exog": "covariates=, or for a fit put Covariates(frame) in the model's arrivals",
    "disp": "progress=",
    "update_freq": "progress=",
    "starting_values": "start_params=",
    "cov_kwds": 'cov_type="robust", which needs no options',
    "random_state": "rng=",
    "seed": "rng=",
    "r_matrix": "the first argument, with no name",
    "use_t": "results.robust(), whose tests use Student's t",
    "use_f": "results.robust(), whose tests use the F distribution",
    "fit_kwargs": "refit=True, which keeps the options of the first fit",
}


def explaining_keywords(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Make a function answer another library's keywords with ours."""

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        for name in keywords:
            if name in _KEYWORDS:
                raise TypeError(f"{function.__name__} has no argument {name}=. Use {_KEYWORDS[name]}.")
        return function(*arguments, **keywords)

    return checked


class Spelled:
    """An attribute that is not there, and says what to use instead."""

    def __init__(self, ours: str) -> None:
        self._ours = ours

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        raise AttributeError(f"{owner.__name__} has no {self._name}. Use {self._ours}.")


class Habits:
    """Keeps such attributes out of an editor's completions."""

    __slots__ = ()

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if not isinstance(getattr(type(self), name, None), Spelled)]


class ModelHabits(Habits):
    """What users may ask of a model."""

    __slots__ = ()

    fit_constrained = Spelled('fit(data, fixed={"phi": 0.03}), or to test an equation, results.lr_test("a = b")')
    fix_params = Spelled('fit(data, fixed={"phi": 0.03})')
    fix = Spelled("fit(data, fixed=params), with a value for every parameter")
    from_formula = Spelled("TrawlModel(basis, trawl, arrivals=Covariates(frame))")
    param_names = Spelled("list(model.params)")
    loglikeobs = Spelled("results.llf_obs")


class ResultHabits(Habits):
    """What users may ask of results."""

    __slots__ = ()

    fit_constrained = Spelled('results.model.fit(results.data, fixed={"phi": 0.03}), or results.lr_test("a = b")')
    compare_lr_test = Spelled("results.lr_test(smaller_results)")
    f_test = Spelled('results.wald_test("a = b")')
    get_robustcov_results = Spelled("results.robust()")
    extend = Spelled("results.append(later)")
    summary2 = Spelled("results.summary(), or summary_table(fits) for several")
    test_serial_correlation = Spelled("results.diagnostics()")
    test_normality = Spelled("results.diagnostics()")
    mle_retvals = Spelled("results.converged, results.n_iter and results.history")
    param_names = Spelled("results.params.index")
    resid_response = Spelled("the data less results.fittedvalues, or results.resid_pearson")
    loglikelihood = Spelled("results.llf")
    std_err = Spelled("results.bse")
    std_resid = Spelled("results.resid_pearson")
    param_cov = Spelled("results.cov_params()")
    conditional_volatility = Spelled("results.get_prediction().se_mean")
