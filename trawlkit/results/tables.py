"""Tables with a block for each series of any results: one fit to a series, a list or a panel, or separate fits."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import pandas as pd

from trawlkit.activity.covariates import Covariates
from trawlkit.common.arrays import Seed
from trawlkit.data.events import EventPath
from trawlkit.data.series import Observed
from trawlkit.forecasting.table import name_of_level
from trawlkit.results.panels import PanelResults
from trawlkit.results.results import TrawlResults
from trawlkit.results.separate import SeparateFits

Fits = TrawlResults | PanelResults | SeparateFits

#: The default horizons, in steps or, for an event path, in half-lives.
DEFAULT_HORIZONS = (1, 2, 5, 10)


def each_fit(fits: Fits) -> list[Any]:
    """List the fits, of which there is one unless they are separate."""
    return list(fits.values()) if isinstance(fits, SeparateFits) else [fits]


def each_series(fits: Fits) -> Iterator[tuple[Any, TrawlResults]]:
    """Yield the label of each series, with results that have it as their only one."""
    if isinstance(fits, SeparateFits):
        yield from fits.items()
    elif isinstance(fits, PanelResults):
        yield from ((key, fits[key]) for key in fits.dataset.panel)
    else:
        for position, label in enumerate(fits.dataset.labels):
            yield label, attrs.evolve(fits, dataset=fits.dataset.alone(position))


def _stacked(fits: Fits, table_of: Callable[[TrawlResults], pd.DataFrame]) -> pd.DataFrame:
    """One series with no label needs no level for it."""
    tables = {label: table_of(fit) for label, fit in each_series(fits)}
    table = tables[0] if list(tables) == [0] else pd.concat(tables, names=["series"])
    table.attrs["error"] = max(one.attrs.get("error", 0.0) for one in tables.values())
    return table


def hidden_count_table(fits: Fits, filtered: bool) -> pd.DataFrame:
    """Return each value with the mean and the variance of the hidden counts, and for a price the efficient price."""

    def table_of(fit: TrawlResults) -> pd.DataFrame:
        hidden = fit.filter() if filtered else fit.smooth()
        columns = {"value": fit.data.to_series()}
        if "efficient price" in fit.model.features:
            price = hidden.efficient_price()
            columns |= {"efficient_price": price["mean"], "efficient_price_std": price["std"]}
        for name, table in (("mean", hidden.mean), ("var", hidden.var)):
            columns |= {f"{name}[{size}]": table[size] for size in table}
        return pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, fit.data.index)

    return _stacked(fits, table_of)


@attrs.frozen(kw_only=True)
class AtHorizons:
    """Forecasts at any horizons, with a row for each: the mean, the variance, the median and an interval."""

    lengths: Sequence[Any] = ()
    steps: Sequence[float] = ()
    alpha: float = 0.05
    given: str | None = None
    rng: Seed = None

    def summary(self, fits: Fits, future: Callable[[Observed], Any] | None, whole_laws: bool) -> pd.DataFrame:
        """Return that table, or else the laws. `future` gives the covariates of a series."""

        def table_of(fit: TrawlResults) -> pd.DataFrame:
            lengths = list(self.lengths) or None
            if not (lengths or self.steps) and isinstance(fit.data, EventPath):
                lengths = [fit.half_life * count for count in DEFAULT_HORIZONS]
            steps = self.steps or (None if lengths else DEFAULT_HORIZONS)
            covariates = future(fit.data) if future and fit.model.factors_of(Covariates) else None
            ahead = fit.forecast(lengths, steps=steps, covariates=covariates, given=self.given, rng=self.rng)
            moments = pd.DataFrame({"mean": ahead.mean, "var": ahead.var, "median": ahead.quantile(0.5)})
            table = pd.concat([moments, ahead.interval(self.alpha)], axis=1).assign(time=ahead.times)
            if ahead.is_simulated:
                table["error_of_mean"] = ahead.error["mean"]
            if ahead.steps is not None:
                table["step"] = [f"{step:.9g}" for step in ahead.steps]
            table = ahead.pmf if whole_laws else table
            table.attrs["error"] = ahead.error["probability"].max()
            return table

        return _stacked(fits, table_of)


def as_summary(fits: Fits, table: pd.DataFrame, levels: Sequence[float]) -> pd.DataFrame:
    """Give a `forecast_table`, with the variance and the levels of a median and an interval, the same columns."""
    names = dict(zip(("median", "lower", "upper"), map(name_of_level, levels), strict=True))
    if isinstance(fits, SeparateFits):
        step = table["series"].map({key: fit.dataset.dt for key, fit in fits.items()}).astype(float)
    else:
        step = fits.dataset.dt
    columns = {name: table[heading] for name, heading in names.items()}
    is_simulated = table.attrs["error"] and not isinstance(fits, PanelResults)
    summary = table.assign(horizon=table["step"] * step, error_of_mean=0.0, **columns)
    summary = summary.set_index([name for name in ("series", "horizon") if name in summary])
    return summary[["mean", "var", *names, "time", *(["error_of_mean"] if is_simulated else []), "step"]]
