"""A model for statsforecast, which asks only for the right methods, so that this need not import it."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from trawlkit.common.arrays import Floats
from trawlkit.common.errors import ModelError
from trawlkit.integrations.fitted import Fitted, as_counts
from trawlkit.model import TrawlModel
from trawlkit.results.results import TrawlResults

Levels = Sequence[float] | None


def _ends(level: Levels) -> dict[str, float]:
    """Name the ends of central intervals in statsforecast's order, each with the level of its quantile."""
    percents = sorted(() if level is None else level)
    if not all(0 <= percent < 100 for percent in percents):
        raise ModelError(f"Each level must be a percentage under 100, such as 90, not {level!r}.")
    lower = {f"lo-{percent}": 0.5 - percent / 200 for percent in reversed(percents)}
    return lower | {f"hi-{percent}": 0.5 + percent / 200 for percent in percents}


class AutoTrawl:
    """A statsforecast model that fits a trawl process to each series of counts.

    A series with under 12 counts, or whose counts are all alike, gets a plain Poisson forecast and a warning.

    Parameters
    ----------
    model : TrawlModel, optional
        The model to fit. By default `select_model` chooses one for each series. Its time counts in rows.
    season_length : int
        The rows in a season that every series of at least twice that length is to have. The search also looks for
        seasons by itself.
    alias : str
        The name of its columns.

    Attributes
    ----------
    results_ : TrawlResults
        The fit, after `fit`.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> from trawlkit.integrations import AutoTrawl
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> list(AutoTrawl(model).forecast(model.simulate(100, rng=0, dt=1).values, h=2, level=[90]))
    ['mean', 'lo-90', 'hi-90']
    """

    uses_exog = True

    def __init__(self, model: TrawlModel | None = None, season_length: int = 1, alias: str = "AutoTrawl") -> None:
        self.model = model
        self.season_length = season_length
        self.alias = alias
        self._fitted: Fitted | None = None

    def __repr__(self) -> str:
        return self.alias

    @property
    def prediction_intervals(self) -> None:
        """None, since its intervals come from the model. statsforecast sets this to ask for conformal ones."""
        return None

    @prediction_intervals.setter
    def prediction_intervals(self, conformal: Any) -> None:
        if conformal is not None:
            raise ModelError(
                "AutoTrawl takes its intervals from the law of the counts, and has no conformal ones. Give level= "
                "alone, and give prediction_intervals= to each other model that needs it."
            )

    def new(self) -> Self:
        """Return a copy."""
        return copy.copy(self)

    @property
    def _fit(self) -> Fitted:
        if self._fitted is None:
            raise ModelError("AutoTrawl has not been fitted. Call fit first.")
        return self._fitted

    @property
    def results_(self) -> TrawlResults:
        """The fit."""
        return self._fit.results

    def fit(self, y: Any, X: Any = None) -> Self:
        """Fit an array of counts `y`, with a column of `X` for each covariate."""
        self._fitted = Fitted.of(as_counts(y), X, self.model, self.season_length)
        return self

    def predict(self, h: int, X: Any = None, level: Levels = None) -> dict[str, Floats]:
        """Return the ``mean`` at each of `h` steps, and the ends of a central interval at each `level` in percent."""
        laws = self._fit.forecast(range(1, h + 1), X)
        quantiles = {name: laws.quantile(share).to_numpy(float) for name, share in _ends(level).items()}
        return {"mean": laws.mean.to_numpy(float), **quantiles}

    def predict_in_sample(self, level: Levels = None) -> dict[str, Floats]:
        """Return the same for each row of the data, from the row before."""
        ends = _ends(level)
        columns = np.transpose(self._fit.one_step(list(ends.values())))
        return dict(zip(["fitted", *(f"fitted-{name}" for name in ends)], columns, strict=True))

    def _answer(self, h: int, future: Any, level: Levels, fitted: bool) -> dict[str, Floats]:
        return self.predict(h, future, level) | (self.predict_in_sample(level) if fitted else {})

    def forecast(
        self, y: Any, h: int, X: Any = None, X_future: Any = None, level: Levels = None, fitted: bool = False
    ) -> dict[str, Floats]:
        """Fit and predict, and keep nothing."""
        return self.new().fit(y, X)._answer(h, X_future, level, fitted)

    def simulate(
        self,
        h: int,
        n_paths: int,
        y: Any = None,
        X: Any = None,
        X_future: Any = None,
        seed: int | None = None,
        error_distribution: str = "normal",
        error_params: Any = None,
    ) -> Floats:
        """Return a row of `h` future counts for each path, after a fit to `y` or else after the last fit.

        The counts follow the model, so it takes no law of errors but statsforecast's default, which it does not use.
        """
        if error_distribution != "normal" or error_params:
            raise ModelError(
                "AutoTrawl draws its paths from the law of the counts. Leave out error_distribution and error_params."
            )
        fitted = self._fit if y is None else self.new().fit(y, X)._fit
        return fitted.paths(h, n_paths, X_future, seed)

    def forward(
        self, y: Any, h: int, X: Any = None, X_future: Any = None, level: Levels = None, fitted: bool = False
    ) -> dict[str, Floats]:
        """Predict another series with the estimates of the last fit."""
        moved = self.new()
        moved._fitted = self._fit.applied_to(as_counts(y), X)
        return moved._answer(h, X_future, level, fitted)
