"""A warning for a forecast whose model has plainly lost the data.

The residual tests reject nearly every model of real data, and its forecasts may be good all the same. This looks only
at the latest one-step forecasts, and speaks only if they were grossly wrong.
"""

import numpy as np
import pandas as pd

from trawlkit.common.errors import DataError, DataWarning, ModelError, warn
from trawlkit.common.messages import remedy
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.keys import as_keys, say_keys
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.interface import Engine, Panels
from trawlkit.engines.monte_carlo import MonteCarlo
from trawlkit.engines.registry import engines_for
from trawlkit.engines.snapshots import SnapshotEngine
from trawlkit.process import Process

#: How many of the latest forecasts are judged. With fewer than the second number, luck could explain anything.
_JUDGED = 20
_FEWEST_JUDGED = 10
#: The rows that a filter sees before them, which is enough for it to forget how it began.
_RUN_IN = 300
#: The chance left outside each interval. A sound model misses most of ten such intervals once in 360,000 series.
_ALPHA = 0.05
#: A sound model scores better than repeating the last value, so this many times worse is no bad luck.
_FAR_WORSE = 3.0
#: A mean ranked probability score under one count is small, even beside a series that happens to stand still.
_SMALL_SCORE = 1.0


def warn_if_lost(process: Process, engine: Engine) -> None:
    """Warn if the latest one-step forecasts of a series were mostly outside their intervals, or far worse than none."""
    if not isinstance(engine, SnapshotEngine):
        return
    data = engine.data
    if isinstance(engine, Panels) and isinstance(data, PanelData):
        labels = data.panel.labels
        scores = engine.one_step_scores(process, _JUDGED)
    else:
        labels = as_keys(data.labels)
        tables = [_latest_scores(process, series[-_JUDGED - _RUN_IN :], type(engine)) for series in data]
        if not (found := [table.assign(series=number) for number, table in enumerate(tables) if table is not None]):
            return
        scores = pd.concat(found)

    series = scores["series"].to_numpy()
    judged = np.bincount(series)
    missed = np.bincount(series, (scores["pit_upper"] < _ALPHA / 2) | (scores["pit_lower"] > 1 - _ALPHA / 2))
    own_score = np.bincount(series, scores["rps"]) / np.maximum(judged, 1)
    of_no_change = np.bincount(series, (scores["outcome"] - scores["latest"]).abs()) / np.maximum(judged, 1)
    is_outside = missed > judged / 2
    is_far_worse = own_score > np.maximum(_FAR_WORSE * of_no_change, _SMALL_SCORE)
    lost = np.flatnonzero((is_outside | is_far_worse) & (judged >= _FEWEST_JUDGED))
    if not len(lost):
        return

    first = lost[0]
    sign = f"{missed[first]:.0f} of its last {judged[first]} one-step forecasts missed their 95% intervals"
    if not is_outside[first]:
        sign = (
            f"its last {judged[first]} one-step forecasts were off by about {own_score[first]:.3g}, where repeating "
            f"the last value was off by {of_no_change[first]:.3g}"
        )
    what = "the data" if len(labels) == 1 else f"the series {say_keys(labels[lost])}"
    of_which = f". For {say_keys(labels[lost[:1]])}, " if len(lost) > 1 else ": "
    whose = "this forecast" if len(labels) == 1 else "those forecasts"
    advice = remedy(f"Do not trust {whose}. {{search}} may find a model that follows the data.")
    warn(f"The model has lost {what}{of_which}{sign}. " + advice, DataWarning)


def _latest_scores(process: Process, recent: SampledSeries, forecaster: type[SnapshotEngine]) -> pd.DataFrame | None:
    origins, targets = recent.pairs(1)
    if len(origins) < _FEWEST_JUDGED:
        return None
    data = process.read(recent)
    if issubclass(forecaster, MonteCarlo):  # any engine that does not simulate tells as much, and far sooner
        quick = [one for one in engines_for(process, data, SnapshotEngine) if not issubclass(one, MonteCarlo)]
        forecaster = quick[-1] if quick else forecaster
    latest = slice(-_JUDGED, None)
    try:
        with np.errstate(divide="ignore"):
            engine = forecaster(process, data)
            return engine.score_forecasts(process, recent, 1, origins[latest], targets[latest], exact_tails=False)
    except (DataError, ModelError):  # a forecast from the last value needs no more of the past than that
        return None
