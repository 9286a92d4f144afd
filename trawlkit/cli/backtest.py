"""What the command `backtest` does."""

import math
from typing import Any

import attrs
import click
import pandas as pd

from trawlkit.cli.actions import check_outputs, write_csv
from trawlkit.cli.fitting import given_options, inputs_of, is_saved, obtain, take
from trawlkit.data.dataset import Dataset
from trawlkit.data.reading.companions import read_forecasts
from trawlkit.forecasting.table import name_of_level, read_steps
from trawlkit.results.backtest import Backtest, Plan, backtest_of, rows_to_train
from trawlkit.selection.backtest import training_rows

#: Each origin of a panel takes a pass over its past, so by default there are about so many.
_ORIGINS_OF_A_PANEL = 12


@attrs.frozen
class Wanted:
    """The options that say what to score."""

    steps: tuple[float, ...]
    train: float
    origins: int | None
    origin_every: int | None
    refit_every: int | None
    season: int | None
    quantile: tuple[float, ...]

    @property
    def horizons(self) -> list[int]:
        """The steps ahead."""
        return list(read_steps([int(step) if step % 1 == 0 else step for step in self.steps or [1]]).tolist())

    def plan(self, data: Dataset, seed: int | None) -> Plan:
        """Return the plan for some data."""
        rows = len(data.parts[0])
        every = self.origin_every
        if every is None:
            later = rows - rows_to_train(self.train, rows, max(self.horizons))
            every = math.ceil(later / (self.origins or _ORIGINS_OF_A_PANEL)) if data.kind == "panel" else 1
        levels = self.quantile or None
        return Plan(self.horizons, self.train, self.refit_every, self.origins, levels, None, self.season, seed, every)


def _scores(backtest: Backtest, rival: pd.DataFrame | None) -> pd.DataFrame:
    table = backtest.scores.filter(["n", "wis", "flat_wis", "seasonal_wis", "log_score", "rps", "mse"])
    for alpha in (0.5, 0.05):
        table[f"coverage_{100 * (1 - alpha):g}"] = backtest.coverage(alpha)["randomised"]
    if rival is not None:
        names = {"n": "rival_n", "ours": "our_loss", "rival": "rival_loss", "ratio": "ratio", "pvalue": "pvalue"}
        table = table.join(backtest.against(rival)[list(names)].rename(columns=names))
    return table.rename_axis("step")


def backtest(file: str, rival: str | None, forecasts: str | None, output: str | None, **options: Any) -> None:
    """Write the scores by step, and on request every forecast."""
    wanted, options = take(Wanted, options)
    if is_saved(file) or options["each"]:
        raise click.UsageError("A backtest chooses and fits one model afresh. Give it the data, and leave out --each.")
    if wanted.train > 1 and wanted.train % 1:
        raise click.UsageError("--train takes a share such as 0.75, or a whole number of rows.")
    check_outputs([*inputs_of(file, options), rival], [output, forecasts])
    theirs = read_forecasts(rival, given_options(options)) if rival else None
    horizon = max(wanted.horizons)
    fitted = obtain(
        file,
        searches_by_default=True,
        prefers_panel=True,
        steps_ahead=horizon,
        training=lambda data: training_rows(data, wanted.train, horizon),
        **options,
    )
    assert fitted.data is not None
    plan = wanted.plan(fitted.data, options["seed"])
    found = backtest_of(fitted.results, fitted.data, plan, options["jobs"], options["progress"])
    if forecasts:
        table = found.forecasts[["outcome", "mean", "wis"]].join(found.quantiles.rename(columns=name_of_level))
        write_csv(table.rename_axis(index={"horizon": "step"}), forecasts, [])
    trained = f"The model was chosen and fitted on the first {len(fitted.results.dataset.parts[0]):,} rows."
    write_csv(_scores(found, theirs), output, [*fitted.remarks, trained])
