"""The object that a multivariate fit returns."""

import functools
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, Self

import attrs
import numpy as np
import pandas as pd
from scipy.special import ndtr

from trawlkit.activity.base import Quantities
from trawlkit.common.arrays import Seed, check_count, check_flags
from trawlkit.common.atomic import FilePath
from trawlkit.common.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ModelError,
    message_of,
    warning_once,
)
from trawlkit.common.habits import explaining_keywords
from trawlkit.common.newton import Information
from trawlkit.common.parameters import POSITIVE, Range, Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.joining import longer_series
from trawlkit.data.panels.dataset import JointData
from trawlkit.engines.registry import engine_of
from trawlkit.estimation.cautions import describe_stop
from trawlkit.estimation.estimate import Estimate
from trawlkit.estimation.joint import estimate_jointly, space_of
from trawlkit.estimation.sandwich import RobustCovariance
from trawlkit.joint_process import JointProcess, JointSpace
from trawlkit.results.inference import HypothesisTest
from trawlkit.results.reporting import plots, report
from trawlkit.results.reporting.drawing import axes_or_new, finish, in_unit, versus
from trawlkit.results.reporting.report import Picture, write_page
from trawlkit.results.results import Results, TrawlResults
from trawlkit.results.simulating import count_of, repeated, template
from trawlkit.results.summary import Summary
from trawlkit.simulation.windows import simulate_like

# Whether series move together, judged without trusting the laws of their counts.
#
# The statistic weighs the sample cross-correlations as common events would shape them. Shifting one series round in
# time keeps all of its own dependence and breaks any tie to the other, so the spread over the shifts is that under
# independence.

#: The shifts must reach so many times beyond the lags that the statistic uses.
_LEAST_SPAN = 6


class Evidence(NamedTuple):
    """A weighted sum of cross-correlations, and its variance under independence."""

    total: float
    variance: float

    @property
    def statistic(self) -> float:
        """The sum in standard deviations."""
        return self.total / math.sqrt(self.variance) if self.variance else 0.0


def evidence_by_pair(process: JointProcess, data: JointData, lags: int) -> dict[tuple[str, str], Evidence]:
    """Return the evidence of each two series."""
    count = len(data.table)
    if count < _LEAST_SPAN * (lags + 1):
        raise DataError(f"A test with {lags} lags needs {_LEAST_SPAN * (lags + 1)} rows. Fit with fewer lags.")
    steps = np.arange(-lags, lags + 1)
    spectra = {name: np.fft.rfft(np.nan_to_num(data.standardised(name))) for name in process.margins}
    found = {}
    for first, second in process.pairs:
        weights = np.zeros(count)
        weights[steps] = process.shared_areas(first, second, steps * data.dt)
        spectrum = spectra[first].conj() * spectra[second] * np.fft.rfft(weights / weights.sum()).conj()
        by_shift = np.fft.irfft(spectrum, count) / count
        found[first, second] = Evidence(float(by_shift[0]), float(by_shift[2 * lags + 1 : -2 * lags].var()))
    return found


# The summary, the picture and the report of a multivariate fit.


@warning_once
def summarise(fit: Any, alpha: float = 0.05, title: str | None = None) -> Summary:
    """Return the estimates, the derived quantities and the test of independence, as one printable object.

    The arguments are as for `TrawlResults.summary`.
    """
    tables = [
        report.parameter_table(fit, alpha),
        report.with_levels(fit.derived(alpha=alpha), alpha, "Derived quantity"),
    ]
    notes = [message for message, _ in fit.cautions()]
    if fit.information is None:
        notes.append("The method of moments gives no standard errors. The pairwise likelihood does.")
    try:
        test = fit.independence_test()
    except DataError as error:
        notes.append("There is no test of independence. " + message_of(error))
    else:
        columns = {"statistic": [test.statistic], "p-value": [test.pvalue]}
        tables.append(pd.DataFrame(columns, pd.Index([test.name], name="Test")))
    facts = fit.dataset.facts() | report.facts_of_fit(fit)
    return Summary(fit.model.name if title is None else title, facts, tables, notes)


def plot_ccf(fit: Any, first: str | None = None, second: str | None = None, ax: Any = None, *, lags: int = 20) -> Any:
    """Plot the fitted cross-correlations of two series against the sample's, and return the axes. See `ccf_table`."""
    first, second = fit.model.pair_with(first, second)
    (ax,) = axes_or_new(ax, 1)
    versus(ax, fit.ccf_table(first, second, lags), bars=False)
    ax.axhline(0, color="black", lw=0.5)
    return finish(ax, f"Correlation of {first} with {second} later", in_unit("lag", fit.dataset), "correlation")


def _pictures(fit: Any) -> Iterator[Picture]:
    for first, second in fit.model.pairs:
        yield Picture(f"{first} and {second}", 1, 1, functools.partial(plot_ccf, fit, first, second))
    for name in fit.model.margins:
        margin = fit.margin(name)
        yield Picture(f"Data: {name}", 1, 1, functools.partial(plots.plot_path, margin))
        yield Picture(f"Diagnostics: {name}", 2, 3, functools.partial(plots.plot_diagnostics, margin))


@warning_once
def write_report(fit: Any, file: FilePath, title: str | None = None) -> None:
    """Write the summary and the plots as one HTML page. The arguments are as for `TrawlResults.report`."""
    write_page(file, summarise(fit, title=title), [fit.dataset.describe()], None, _pictures(fit), in_flags=False)


#: Independent series are so many standard deviations below zero once in 200 times.
_CLEARLY_NEGATIVE = -2.58


def _quantities(process: JointProcess) -> Quantities:
    found: Quantities = {}
    for name, margin in process.margins.items():
        found[f"{name}.mean"] = margin.mean(), POSITIVE
        found[f"{name}.half_life"] = margin.trawl.half_life(), POSITIVE
    for name, rate in zip(process.margins, process.rates.values(), strict=True):
        found[f"{name}.common_share"] = process.params["common"] / rate, Range(0, 1)
    for first, second in process.pairs:
        found[f"correlation[{first}, {second}]"] = process.ccf(first, second, 0.0), Range(0, 1)
    return found


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class MultivariateResults(Results):
    r"""A fitted `MultivariateTrawlModel`. Its estimates and their errors are read as those of `TrawlResults` are.

    With :math:`H` for the curvature of the pairwise log-likelihood and :math:`J` for the long-run variance of its
    score, the covariance of the estimates is

    .. math:: H^{-1} J H^{-1}

    References
    ----------
    Veraart, A. E. D. (2019). Modeling, simulation and inference for multivariate time series of counts using trawl
    processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, MultivariateTrawlModel, Poisson, TrawlModel
    >>> margins = {"a": TrawlModel(Poisson(2), ExpTrawl(0.5)), "b": TrawlModel(Poisson(3), ExpTrawl(1))}
    >>> model = MultivariateTrawlModel(margins, common=1.5)
    >>> results = model.fit(model.simulate(2000, rng=0), lags=3)
    >>> results.independence_test().pvalue < 0.001
    True
    """

    dataset: JointData

    @classmethod
    def _of(cls, fit: Estimate) -> Self:
        """Give an estimate these methods."""
        data = JointData(fit.dataset.parts, False, panel=fit.dataset.unwrap([]))
        return super()._of(attrs.evolve(fit, dataset=data))

    def __repr__(self) -> str:
        return f"MultivariateResults({self.model}, llf={self.llf:.4f}, nobs={self.nobs}, converged={self.converged})"

    summary = summarise
    report = write_report
    plot_ccf = plot_ccf

    def robust(self) -> Self:
        """Return these results, whose sandwich errors allow for a wrong model already."""
        if self.information is None:
            raise ModelError("The method of moments gives no standard errors. Refit by the pairwise likelihood.")
        return self

    @explaining_keywords
    def simulate(self, nsimulations: int | None = None, *, repetitions: int | None = None, rng: Seed = None) -> Any:
        """Simulate new counts with the times and the gaps of the data, and return a column for each series.

        With `nsimulations` there are so many rows from the start of the data. With `repetitions` the answer is a list.
        """
        generator = np.random.default_rng(rng)
        like = template(self.dataset, nsimulations)
        tables = [simulate_like(self.model, like, generator).unwrap([]).to_wide() for _ in range(count_of(repetitions))]
        return repeated([one if one.isna().any(axis=None) else one.astype(np.int64) for one in tables], repetitions)

    def _members(self) -> dict[str, TrawlResults]:
        """Each series is predicted from its own past alone."""
        return {name: self.margin(name) for name in self.model.margins}

    @explaining_keywords
    def append(self, later: Any, refit: bool = False) -> Self:
        """Return results for the data with later rows added: a table, a dict or a `Panel` with every series.

        `refit` is as for `TrawlResults.append`.
        """
        check_flags(refit=refit)
        names = list(self.model.margins)
        if not all(name in getattr(later, "columns", later if isinstance(later, Mapping) else ()) for name in names):
            raise DataError(f"The later rows must be a table, a dict or a Panel that has {', '.join(names)}.")
        grid = self.dataset.panel.grid
        columns = {name: grid.replace(values=self.dataset.table[name].to_numpy()) for name in names}
        whole = {name: longer_series(series, later[name]) for name, series in columns.items()}
        data = JointData.named(whole, names, None, self.model.time_scale)
        if not refit:
            moved = self._carried_to(data, self.model)
            return attrs.evolve(moved, llf=moved._engine().loglike(self.model))
        results = type(self)._of(estimate_jointly(self.model, data, self.settings, None))
        results.warn()
        return results

    @property
    def half_life(self) -> NoReturn:
        """Refuse, since each series has its own."""
        raise AttributeError("Each series has its own half-life. Use results.margin(name).half_life, or derived().")

    @property
    def _has_long_memory(self) -> bool:
        return any(margin.trawl.has_long_memory() for margin in self.model.margins.values())

    @property
    def _space(self) -> JointSpace:
        """The free parameters."""
        return space_of(self.model, self.settings.fixed)

    @cached_property
    def real_terms(self) -> Any:
        """What gives the derived quantities of any model of this family."""
        return _quantities

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates, NaN for parameters that are fixed or on a boundary."""
        jacobian = self._space.jacobian(self.model)
        free = list(self._space.ranges)
        matrix = pd.DataFrame(jacobian @ self.position_covariance @ jacobian.T, free, free)
        firm = [name for name in free if name not in self.boundary]
        return matrix.loc[firm, firm].reindex(index=list(self.model.params), columns=list(self.model.params))

    def derived(self, functions: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return functions of the parameters with their errors, as `TrawlResults.derived` does.

        The default is each margin's mean, its half-life and the share of its rate that is common, and the correlations.
        """
        table = super().derived(functions, alpha)
        if functions is None and "common" in self.boundary:
            table.loc[table.index.str.contains("common_share"), ["std err", "lower", "upper"]] = np.nan
        return table

    def ccf_table(self, first: str | None = None, second: str | None = None, lags: int = 20) -> pd.DataFrame:
        """Return the ``empirical`` and ``fitted`` correlation of `first` now with `second` up to `lags` steps later.

        Negative lags are earlier. The default is the first two series.
        """
        check_count("lags", lags)
        first, second = self.model.pair_with(first, second)
        steps = np.arange(-lags, lags + 1)
        fitted = self.model.ccf(first, second, steps * self.dataset.dt)
        columns = {"empirical": self.dataset.ccf(first, second, steps), "fitted": fitted}
        return pd.DataFrame(columns, pd.Index(steps * self.dataset.dt, name="lag"))

    @cached_property
    def _evidence(self) -> dict[tuple[str, str], Evidence]:
        return evidence_by_pair(self.model, self.dataset, self.settings.lags or 0)

    def independence_test(self) -> HypothesisTest:
        """Test that the series are independent, against their having events in common.

        The statistic is a weighted sum of the sample cross-correlations, in standard deviations of the same sum when
        the series are shifted against each other. It is about standard normal under independence, whatever the margins.
        """
        statistic = Evidence(*map(sum, zip(*self._evidence.values(), strict=True))).statistic
        return HypothesisTest("Independence, against common events", statistic, None, float(ndtr(-statistic)))

    def margin(self, name: str) -> TrawlResults:
        """Return ordinary results for one series, with its estimates and their errors from this fit."""
        model = self.model.margin_named(name)
        data = Dataset((self.dataset.panel[name],), False)
        settings = attrs.evolve(self.settings, fixed=self.model.own_of(name, self.settings.fixed))
        space = Space(model, settings.fixed)
        information = covariance = None
        if self.information is not None:
            free = [f"{name}.{own}" for own in space.ranges]
            slopes = space.slopes(model)
            matrix = self.cov_params().loc[free, free].fillna(0.0).to_numpy() / np.outer(slopes, slopes)
            information = Information(np.linalg.pinv(matrix, hermitian=True))
            covariance = RobustCovariance(matrix, np.inf)
        llf = engine_of(self.method, model, data)(model, data, lags=settings.lags).loglike(model)
        return attrs.evolve(
            TrawlResults._of(self),
            model=model,
            dataset=data,
            settings=settings,
            llf=llf,
            history=[llf],
            is_maximum=False,
            boundary=list(self.model.own_of(name, dict.fromkeys(self.boundary))),
            information=information,
            score_variance=None,
            robust_covariance=covariance,
        )

    def cautions(self) -> list[tuple[str, type[Warning]]]:
        """Return what a reader of these numbers must be told, each with its class of warning."""
        found: list[tuple[str | None, type[Warning]]] = [(describe_stop(self), ConvergenceWarning)]
        found += [(note, BoundaryWarning) for note in self._describe_ends()]
        found += [(note, DataWarning) for note in self._describe_negative_pairs()]
        if self.information and self._has_long_memory:
            caution = "A fitted trawl has long memory, under which the standard errors are too small."
            found.append((caution, DataWarning))
        return [(message, category) for message, category in found if message]

    def _describe_ends(self) -> Iterator[str]:
        smallest, most = min(self.model.rates.items(), key=lambda item: item[1])
        if "common" in self.boundary and self.model.common > most / 2:
            yield (
                f"common is as large as it can be, which is {smallest}, and so has no standard error. The series may "
                "move together more than common events can explain. Compare the two with plot_ccf."
            )
        if stuck := [name for name in self.boundary if name != "common"]:
            yield (
                f"On the boundary of the parameter space, or not determined by the data: {', '.join(stuck)}. These "
                "have no standard errors. Consider simpler margins, or fix one of them."
            )

    def _describe_negative_pairs(self) -> Iterator[str]:
        try:
            evidence = self._evidence
        except DataError:  # the series are too short to tell
            return
        for (first, second), own in evidence.items():
            if own.statistic < _CLEARLY_NEGATIVE:
                yield (
                    f"The series {first!r} and {second!r} are negatively correlated, by {-own.statistic:.1f} standard "
                    "errors. Common events can only make series move together, so this model cannot express that. Fit "
                    "them apart, or give one the other as Covariates."
                )
