"""Finding the few series of a panel whose season is far stronger or weaker than that of the others.

A normal law across the series cannot both hold most of them close to the shared season and let a few go. A sparse
series with no season would be given that of the others, and its forecast at their peak could be ten times too high.
"""

import math
from collections.abc import Iterable
from typing import Any

import attrs

from trawlkit.activity.panels import Varying
from trawlkit.common.arrays import Floats
from trawlkit.data.panels.dataset import PanelData
from trawlkit.engines.interface import Panels
from trawlkit.engines.registry import engine_for
from trawlkit.selection.moves import with_factors
from trawlkit.verbs import Model

#: The odds are so many to one against a panel's having an outlying series, before its counts are seen.
_PRIOR_ODDS = 20


def with_outlying(model: Model, keys: Iterable[Any], **values: Any) -> Model:
    """Name the outlying series of a model. If its season did not vary, it now does, with these values."""
    (varying,) = model.factors_of(Varying)
    values = {} if "season" in varying.what else values
    return with_factors(model, attrs.evolve(varying, what={*varying.what, "season"}, outlying=list(keys), **values))


def outlying_keys(fitted: Model, data: PanelData) -> list[Any]:
    """Return the series that are more likely outlying than not, by the Bayes factor of each under a fitted model."""

    def loglikes(outlying: Iterable[Any]) -> Floats:
        model = with_outlying(fitted, outlying, season_variance=0.0, season_smoothness=0.0)
        return engine_for(model, data, Panels, "approximate").series_loglikes(model)

    keys = data.scored.labels
    log_factors = loglikes(keys) - loglikes([])
    return keys[log_factors > math.log(_PRIOR_ODDS * len(keys))].tolist()
