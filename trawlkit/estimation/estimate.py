"""An estimate and its uncertainty."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from trawlkit.common.arrays import Floats, Seed, central_differences, check_alpha, read_only
from trawlkit.common.errors import ConvergenceWarning, LimitError, message_of, warn
from trawlkit.common.newton import Information
from trawlkit.common.parameters import Range, Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.source import as_tuple
from trawlkit.engines.interface import Accuracy, Computes, Engine, Forecasts, PieceScores
from trawlkit.engines.registry import Capable, default_given, engine_for, engine_of, history_method
from trawlkit.estimation.cautions import NO_SIMULATIONS, UNSETTLED, advice_without_correction, cautions, clock_cautions
from trawlkit.estimation.correction import Correction, Offsets, Simulations, correct, is_biased, simulated_sandwich
from trawlkit.estimation.intervals import conf_int, wald_interval
from trawlkit.estimation.real_terms import PanelTerms, RealTerms
from trawlkit.estimation.sandwich import RobustCovariance
from trawlkit.process import Process
from trawlkit.simulation.hidden import Traits

#: The approximate filter errs differently under different bases, by up to about this much log-likelihood.
BETWEEN_BASES = 2.0


def aic(llf: float, df: float) -> float:
    """Return Akaike's criterion, for a log-likelihood with so many free parameters."""
    return 2 * df - 2 * llf


def bic(llf: float, df: float, nobs: int) -> float:
    """Return Schwarz's criterion."""
    return math.log(max(nobs, 1)) * df - 2 * llf


#: A function is left open by the data if a unit step along a flat direction moves it by this share of its error.
_OPEN_SHARE = 0.1
#: The simulations that correct an approximate likelihood by default: so many for each parameter, within these limits.
_DRAWS_PER_PARAMETER = 16
_DRAWS = (64, 160)
#: Up to so many rows, the sandwich of a pairwise fit is checked against simulations.
_SHORT_FOR_PAIRS = 3000


@attrs.frozen
class Settings:
    """The options of a fit, with which it can be repeated."""

    method: str
    fixed: dict[str, float]
    initial: str
    lags: int | None
    tol: float
    max_iter: int
    accelerate: bool = True
    #: For a Monte Carlo fit, the seed and the error of the log-likelihood to aim for. An infinite one skips it.
    seed: int | None = None
    precision: float | None = None


class Residuals(NamedTuple):
    """Residuals by time, and what the model says of their law."""

    values: pd.Series
    are_exponential: bool
    are_independent: bool

    @property
    def uniforms(self) -> Floats:
        """The residuals, transformed to be uniform under the model."""
        return -np.expm1(-self.values.to_numpy()) if self.are_exponential else self.values.to_numpy()


class Errors(NamedTuple):
    """What standard errors come from."""

    information: Information | None
    robust_covariance: RobustCovariance | None


@attrs.frozen(eq=False, slots=False)
class LateErrors:
    """Those of a fit that works them out when they are first needed. All its copies share them."""

    _work_out: Callable[[], Errors]

    @cached_property
    def found(self) -> Errors:
        """The errors."""
        return self._work_out()


def _history(values: Any) -> Floats:
    return read_only(np.array(values, dtype=float))


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class Estimate:
    """The numbers of a fit. `TrawlResults` documents them."""

    model: Any  # a Process, of the class that was fitted
    dataset: Dataset
    settings: Settings
    #: What `llf` is: in words, and as its engine states it.
    likelihood: str
    computes: Computes
    accuracy: Accuracy
    is_maximum: bool
    llf: float = attrs.field(converter=float)
    history: Floats = attrs.field(default=attrs.Factory(lambda fit: [fit.llf], True), converter=_history)
    converged: bool = attrs.field(default=True, converter=bool)
    boundary: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    #: By position on the real line, like `score_variance`, the middle of the sandwich.
    _information: Information | None = None
    score_variance: Floats | None = None
    notes: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    #: What `TrawlResults.robust` found. It takes the place of any other covariance.
    _robust_covariance: RobustCovariance | None = None
    late_errors: LateErrors | None = None
    llf_error: float = 0.0
    #: Whether `TrawlResults.debiased` has moved the estimates away from the maximum.
    is_debiased: bool = False
    #: The Monte Carlo standard errors of the positions.
    position_noise: Floats | None = None
    #: Why this model was picked, if the user left that open, and the table of a search.
    choices: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    search: pd.DataFrame | None = None
    #: What simulations have shown of the error of an approximate likelihood, if that is known already.
    correction: Correction | None = None
    #: The fit whose estimates were carried over to these data, if they are not its own.
    carried_from: "Estimate | None" = None

    @classmethod
    def _of(cls, fit: "Estimate") -> Self:
        """Give an estimate the methods of this class."""
        return cls(**{field.alias: getattr(fit, field.name) for field in attrs.fields(Estimate)})

    @property
    def information(self) -> Information | None:
        """Minus the Hessian of the log-likelihood, if the method has one."""
        return self.late_errors.found.information if self.late_errors else self._information

    @property
    def robust_covariance(self) -> RobustCovariance | None:
        """The covariance that does not rest on the model being right, if it has been asked for or is the default."""
        return self._robust_covariance or (self.late_errors.found.robust_covariance if self.late_errors else None)

    @property
    def data(self) -> Any:
        """The data, as an `EventPath` or a `SampledSeries`, a list of them if a list was given, or a `Panel`."""
        return self.dataset.unwrap(list(self.dataset))

    @property
    def method(self) -> str:
        """The name of the estimator."""
        return self.settings.method

    @property
    def is_simulated(self) -> bool:
        """Whether the fit was by Monte Carlo."""
        return self.accuracy == "simulated"

    @property
    def is_approximate(self) -> bool:
        """Whether the likelihood is an approximation, which may bias the estimates."""
        return self.accuracy == "approximate"

    @property
    def given(self) -> str | None:
        """The default of `given` in its forecasts: "history" after a fit by a filter of cohorts, and otherwise None."""
        return default_given(self.method)

    @property
    def filter_method(self) -> str | None:
        """The method whose engine gives its hidden counts and its simulated futures."""
        return history_method(self.model, self.dataset, self.method)

    @property
    def nobs(self) -> int:
        """The number of jumps, or of sampled values that are not missing."""
        return self.dataset.nobs

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self.history) - 1

    @property
    def params(self) -> pd.Series:
        """The estimates, and any fixed values, by name."""
        return pd.Series(self.model.params, name="estimate", dtype=float)

    @property
    def _space(self) -> Space:
        """The free parameters."""
        return Space(self.model, self.settings.fixed)

    def _engine(self, data: Dataset | None = None) -> Engine:
        """Return the engine of the likelihood that `llf` is, for these data or for others."""
        data = self.dataset if data is None else data
        engine = engine_of(self.method, self.model, data)
        return engine(self.model, data, self.settings.initial, self.settings.lags, self.settings.seed)

    def _engine_for(self, needs: type[Capable], data: Dataset, method: str | None = None, rng: Seed = None) -> Capable:
        """Return the best engine with a capability. In a panel, first values count as they did in the fit."""
        initial = self.settings.initial if data.kind == "panel" else "stationary"
        return engine_for(self.model, data, needs, method, initial=initial, rng=rng)

    def _carried_to(self, data: Dataset, model: Process) -> Self:
        """Return the same estimates and errors on other data, which the model has been lined up with."""
        origin = self.carried_from or (self if self.is_approximate or self.is_composite else None)
        return attrs.evolve(self, model=model, dataset=data, is_maximum=False, carried_from=origin)

    def _traits(self) -> Traits | None:
        """Return what sets apart the series of data like these; None to draw it afresh."""
        return None

    @cached_property
    def residuals(self) -> Residuals:
        """The residuals, from the best engine that has any."""
        engine = self._engine_for(Forecasts, self.dataset, self.method, self.settings.seed)
        found = engine.residuals(self.model)
        values = pd.concat(found, keys=self.dataset.labels, names=["series"]) if self.dataset.is_list else found[0]
        return Residuals(values, engine.are_residuals_exponential, engine.are_residuals_independent)

    # The error of an approximate likelihood

    @cached_property
    def _is_biased(self) -> bool:
        """Whether the estimates are those of a maximum that the approximation has moved."""
        is_open = self.is_approximate and not self.is_debiased and self.information is not None
        return bool(is_open and self._space.ranges and is_biased(self._engine(), self.model))

    @property
    def _is_short_composite(self) -> bool:
        """Whether its sandwich rests on too few rows to show how their scores depend on each other."""
        origin = self.carried_from or self
        has_sandwich = self.is_composite and self.score_variance is not None and not self.robust_covariance
        is_short = self.correction or (origin.is_maximum and origin.nobs <= _SHORT_FOR_PAIRS)
        is_open = isinstance(self.model, Process) and not self.is_debiased and self._space.ranges
        return bool(has_sandwich and is_open and is_short)

    @property
    def _needs_simulations(self) -> bool:
        return self._is_biased or self._is_short_composite

    def _offsets(self) -> Offsets:
        return Offsets(
            self.model._replace(self.correction.maximum) if self.correction else self.model, self.settings.fixed
        )

    def _covariance_of_offsets(self) -> Floats:
        assert self.correction is not None
        return self.correction.covariance(self.robust_covariance.matrix if self.robust_covariance else None)

    def _simulated_correction(self, draws: int, *running: Any) -> Correction:
        """The other arguments are those of `Simulations`."""
        if self.carried_from is not None:
            return self.carried_from._simulated_correction(draws, *running)
        if not self.is_maximum:
            raise LimitError("These estimates are not the maximum of the likelihood of their data, so fit those again.")
        assert self.information is not None
        if isinstance(engine := self._engine(), PieceScores) and self.is_composite:
            return simulated_sandwich(engine, self._space, self.information.inverse, self.position_covariance, draws)
        return correct(Simulations(engine, *running), self._offsets(), self.information.inverse, draws)

    @cached_property
    def _correction(self) -> Correction | LimitError:
        """The correction that inference takes by itself, or why there is none."""
        if self.correction or self.carried_from:
            return self.correction or self.carried_from._correction  # type: ignore[union-attr]
        try:
            return self._simulated_correction(int(np.clip(_DRAWS_PER_PARAMETER * len(self._space.ranges), *_DRAWS)))
        except LimitError as error:
            return error

    def _corrected_by(self, correction: Correction) -> Self:
        offsets = self._offsets()
        at_ends = [
            name
            for name, is_there in zip(self._space.ranges, correction.offsets <= offsets.lowest, strict=True)
            if is_there
        ]
        noise = correction.noise_share * np.diag(correction.slope @ correction.spread @ correction.slope.T)
        model = offsets.model_at(correction.offsets)._replace({name: self.model.params[name] for name in self.boundary})
        return attrs.evolve(
            self,
            model=model,
            is_maximum=False,
            is_debiased=True,
            correction=correction,
            boundary=dict.fromkeys([*self.boundary, *at_ends]),
            position_noise=np.sqrt(np.maximum(noise, 0.0)) * offsets.to_positions(model),
        )

    def _corrected(self) -> Self:
        """Return the fit that errors are of, which is this one unless it is biased. Warn if they may not hold."""
        if doubt := self._describe_correction():
            warn(doubt, ConvergenceWarning)
        return (
            self._corrected_by(self._correction)
            if self._needs_simulations and isinstance(self._correction, Correction)
            else self
        )

    def _describe_correction(self) -> str | None:
        if not self._needs_simulations or (isinstance(self._correction, Correction) and self._correction.has_settled):
            return None
        cause = UNSETTLED if isinstance(self._correction, Correction) else NO_SIMULATIONS + message_of(self._correction)
        is_of_a_maximum = (self.carried_from or self).is_maximum
        return cause + (advice_without_correction(self.model, self.dataset) if is_of_a_maximum else "")

    def _at_maximum(self) -> Self:
        """Undo `_corrected_by`."""
        if not (self.is_debiased and self.correction) or self.carried_from:
            return self
        model = self._offsets().space.template
        assert self.information is not None
        is_stuck = self.information.undetermined | (self._space.slopes(model) == 0)
        boundary = [name for name, is_so in zip(self._space.ranges, is_stuck, strict=True) if is_so]
        fields: dict[str, Any] = {
            "converged": True,
            "is_maximum": True,
            "is_debiased": False,
            "position_noise": None,
            "boundary": boundary,
        }
        return attrs.evolve(self, model=model, llf=self.history[-1], **fields)

    # Criteria, errors and intervals

    @property
    def is_composite(self) -> bool:
        """Whether `llf` is a composite log-likelihood, such as the pairwise one."""
        return self.computes == "composite"

    @property
    def cov_type(self) -> str:
        """Where the standard errors come from: "observed information", "sandwich", "simulation" or "none"."""
        if self.information is None:
            return "none"
        if (self.is_debiased or self._is_biased) and not self.robust_covariance:
            return "simulation"
        return "observed information" if self.score_variance is None and not self.robust_covariance else "sandwich"

    @property
    def error_df(self) -> float:
        """The degrees of freedom of Student's t in intervals and tests: finite for robust or simulated errors."""
        if self.robust_covariance:
            return self.robust_covariance.df
        correction = self._corrected().correction
        return correction.df if correction else math.inf

    def critical_value(self, alpha: float) -> float:
        """Return how many standard errors an interval at the level 1 - `alpha` reaches to each side."""
        check_alpha(alpha)
        return float(stdtrit(df, 1 - alpha / 2) if (df := self.error_df) < math.inf else ndtri(1 - alpha / 2))

    @property
    def df_model(self) -> float:
        """The number of free parameters; for a pairwise fit, their effective number, trace(J H⁻¹)."""
        if not self.is_composite:
            return len(self._space.ranges)
        if self.information is None or self.score_variance is None:
            return math.nan
        # A direction that runs to a boundary has no curvature to measure, so it costs as much as the average other one.
        firm = len(self._space.ranges) - self.information.flat_directions.shape[1]
        each = float(np.trace(self.score_variance @ self.information.inverse)) / firm if firm else 1.0
        return each * len(self._space.ranges)

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``2 df_model - 2 llf``. For a pairwise fit this is CLAIC. Lower is better."""
        return aic(self.llf, self.df_model)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, ``log(nobs) df_model - 2 llf``. For a pairwise fit this is CLBIC."""
        return bic(self.llf, self.df_model, self.nobs)

    @property
    def hqic(self) -> float:
        """The Hannan-Quinn criterion, ``2 log(log(nobs)) df_model - 2 llf``; NaN with under two observations."""
        return 2 * math.log(math.log(self.nobs)) * self.df_model - 2 * self.llf if self.nobs > 1 else math.nan

    @property
    def df_resid(self) -> float:
        """``nobs - df_model``. Intervals and tests do not use it, but `error_df`."""
        return self.nobs - self.df_model

    @property
    def position_covariance(self) -> Floats:
        """The covariance of the free parameters' positions, in logs or logits."""
        if self.is_debiased and self.correction:
            slopes = self._offsets().to_positions(self.model)
            return self._covariance_of_offsets() * np.outer(slopes, slopes)
        if self.robust_covariance:
            return self.robust_covariance.matrix
        if self.information is None:
            return np.full((len(self._space.ranges),) * 2, np.nan)
        bread = self.information.inverse
        return bread if self.score_variance is None else bread @ self.score_variance @ bread

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates, NaN for parameters that are fixed or on a boundary."""
        if (corrected := self._corrected()) is not self:
            return corrected.cov_params()
        slopes = self._space.slopes(self.model)
        slopes[np.isin(list(self._space.ranges), self.boundary) & self.is_debiased] = np.nan
        names = list(self.model.params)
        slopes[slopes == 0] = np.nan
        if self.information is not None:
            slopes[self.information.undetermined] = np.nan
        free = [names.index(name) for name in self._space.ranges]
        matrix = np.full((len(names),) * 2, np.nan)
        matrix[np.ix_(free, free)] = self.position_covariance * np.outer(slopes, slopes)
        return pd.DataFrame(matrix, index=names, columns=names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, NaN for parameters that are fixed or on a boundary."""
        covariance = self.cov_params()
        return pd.Series(np.sqrt(np.maximum(np.diag(covariance), 0.0)), index=covariance.index, name="std err")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors. Under an approximate likelihood they are the corrected ones."""
        fit = self._corrected()
        return (fit.params / fit.bse).rename("z")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`. They are NaN unless zero lies inside the parameter's range.

        A rate cannot be zero, and a variance of zero is on a boundary, where `lr_test` is valid and this test is not.
        """
        may_be_zero = [allowed.surrounds_zero for allowed in self.model.ranges.values()]
        return (2 * stdtr(self.error_df, -self.tvalues.abs())).where(may_be_zero).rename("p-value")

    @property
    def mc_error(self) -> pd.Series:
        """The Monte Carlo standard errors of the estimates. They are zero unless the fit was by simulation."""
        noise = 0.0 if self.position_noise is None else self.position_noise
        errors = pd.Series(noise * self._space.slopes(self.model), list(self._space.ranges), name="MC error")
        return errors.reindex(list(self.model.params), fill_value=0.0)

    conf_int = conf_int

    def _loglike_off_boundary(self, name: str, position: float) -> float:
        """Return the highest log-likelihood with one parameter held, where that takes a search from fresh values."""
        return -math.inf

    def delta_errors(self, slopes: Floats) -> Floats:
        """Return the standard errors of some functions, given a column of derivatives by position for each.

        They are NaN for a function that depends on what the data leave open.
        """
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.maximum((slopes * (self.position_covariance @ slopes)).sum(axis=0), 0.0))
            errors[~np.isfinite(slopes).all(axis=0)] = np.nan
            if self.information is not None:
                along_flat = np.linalg.norm(self.information.flat_directions.T @ slopes, axis=0)
                errors[along_flat > _OPEN_SHARE * errors] = np.nan
        return errors

    def derived(
        self, functions: Mapping[str, Callable[[Any], float]] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return functions of the parameters, with standard errors by the delta method.

        Parameters
        ----------
        functions : mapping, optional
            Functions of a model, by name. The default is the half-life, the stationary mean and variance
            and the mean hidden count; for a price, the shares and the sizes of the two variances, and the drift.
            Where the rates change, those that still hold are averaged over the data, and the activities add theirs.
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``std err``, ``lower`` and ``upper``.
        """

        def evaluate(model: Process) -> dict[str, tuple[float, Range]]:
            if functions is None:
                return self.real_terms(model)
            return {name: (float(function(model)), Range()) for name, function in functions.items()}

        def values_at(position: Floats) -> list[float]:
            return [value for value, _ in evaluate(self._space.at(position)).values()]

        centre = evaluate(self.model)
        if (corrected := self._corrected()) is not self:
            return corrected.derived(functions, alpha).assign(estimate=[value for value, _ in centre.values()])
        with np.errstate(invalid="ignore"):  # an infinite mean has no slope, and so no error
            errors = self.delta_errors(central_differences(values_at, self._space.origin))
        critical = self.critical_value(alpha)
        rows = {
            name: [value, error, *wald_interval(value, critical * error, allowed)]
            for (name, (value, allowed)), error in zip(centre.items(), errors.tolist(), strict=True)
        }
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "std err", "lower", "upper"])

    @cached_property
    def real_terms(self) -> RealTerms:
        """What gives the derived quantities of any model of this family, on these data."""
        data = self.dataset
        return PanelTerms(self.model, data) if isinstance(data, PanelData) else RealTerms(self.model, data)

    @cached_property
    def half_life(self) -> float:
        """The half-life of the trawl in real time. Under a clock it is that at the clock's mean speed."""
        if self.model.clock is None:
            return self.model.trawl.half_life()
        return self.real_terms(self.model)["half_life"][0]

    @property
    def _has_long_memory(self) -> bool:
        return bool(self.model.trawl.has_long_memory())

    cautions = cautions
    clock_cautions = clock_cautions

    def warn(self) -> None:
        """Issue the `cautions` as warnings."""
        for message, category in self.cautions():
            warn(message, category)
