"""Simulating a panel exactly."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.areas import CohortGrid
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.panels import PanelCovariates, Varying
from trawlkit.activity.shocks import concentration
from trawlkit.activity.stateful import as_network, compiled, links_in, observed_and_hidden
from trawlkit.bases.infinite import NegativeBinomial
from trawlkit.common.arrays import Floats, check_count
from trawlkit.common.errors import LimitError, ModelError
from trawlkit.data.panels.assembly import MAX_ROWS
from trawlkit.data.panels.panel import Panel
from trawlkit.data.sampled import SampledSeries
from trawlkit.process import Process
from trawlkit.simulation.steps import SeriesLaws, fill_counts, largest_drawn_size


def blank_panel(process: Process, grid: SampledSeries, series: Any, exposure: Any) -> Panel:
    """Return a panel of zeros on a grid, with so many `series` or with those keys; by default those of a network."""
    if process.factors_of(PanelCovariates):
        raise ModelError(
            "The model has effects of a panel's covariates. Use results.simulate(), which has their values."
        )
    if series is None and (links := links_in(process.arrivals)):
        series = links.keys
    if not np.ndim(series):
        check_count("series", series)
        series = range(series)
    if len(series) * len(grid) > MAX_ROWS:
        raise LimitError(f"A panel can have at most {MAX_ROWS:,} counts. Use fewer series, or a shorter duration.")
    first_rows = Panel.from_wide(pd.DataFrame(0, range(1), list(series)), exposure=exposure)
    zeros = np.zeros(len(first_rows) * len(grid))
    return attrs.evolve(first_rows.between(0, len(grid)), grid=grid, counts=zeros)


def _series_laws(process: Process, count: int, rng: np.random.Generator, factors: Floats | None) -> SeriesLaws:
    """Draw each series' level and dispersion, unless those `factors` are given."""
    levels = dispersions = np.ones(count)
    for varying in process.factors_of(Varying):
        levels, dispersions = np.exp(varying.loadings @ rng.standard_normal((len(varying.what), count)))
    if factors is not None:
        levels, dispersions = factors.copy()
    basis = process.basis
    if type(basis) is not NegativeBinomial:
        return SeriesLaws(levels, np.full(count, basis.checked_total()), np.zeros(count), dispersions)
    odds = dispersions * basis.params["p"] / (1 - basis.params["p"])
    return SeriesLaws(levels, basis.params["m"] / dispersions * np.log1p(odds), odds / (1 + odds), dispersions)


def _effects(process: Process, panel: Panel) -> Floats:
    logs = np.zeros(len(panel.counts))
    for factor in process.factors_of(PanelCovariates):
        logs += factor.log_effects(np.column_stack([panel.covariates[name] for name in factor.names]))
    return np.exp(logs, out=logs)


def simulate_panel(process: Process, like: Panel, rng: np.random.Generator, factors: Floats | None = None) -> Panel:
    """Return new counts for the steps, the gaps, the exposures and the covariates of a panel.

    Any `factors` are a row of levels and a row of dispersions, to use in place of new draws.
    """
    process._require_values()
    if refusal := process.refusal_of_panels:
        raise ModelError(refusal)
    grid = like.grid
    square = like.between(0, len(grid))
    shape = len(like), len(grid)
    basis = process.basis
    sizes = basis.sizes_within(largest_drawn_size(basis))
    totals = np.cumsum(basis.checked_rates(sizes))
    links = links_in(process.arrivals)
    observed, hidden = observed_and_hidden(process.arrivals)
    counts = square.counts.reshape(shape).copy()
    has_ended = fill_counts(
        CohortGrid(process.arrivals, Calendar.of(grid), len(grid)).cohorts(process.arrivals, process.trawl),
        _series_laws(process, len(like), rng, factors),
        sizes,
        totals / totals[-1],
        concentration(process.trawl, grid.dt),
        compiled(observed),
        compiled(hidden),
        as_network(links.among(like.labels) if links else None),
        np.ones(shape) if square.exposure is None else square.exposure.reshape(shape),
        _effects(process, square).reshape(shape),
        rng,
        counts,
    )
    if not has_ended:
        raise LimitError("A series ran away, to millions of arrivals in a step. Use lower rates, or weaker feedback.")
    own_rows = np.repeat(len(grid) * np.arange(len(like)), like.lengths) + like.steps()
    return attrs.evolve(like, counts=counts.ravel()[own_rows], source=None)
