"""Whether data can show a model's activities, and whether their integrals can be trusted."""

import numpy as np

from trawlkit.activity.areas import gauss
from trawlkit.activity.base import Activity, Calendar, Curve, cell_edges, functions_of_time
from trawlkit.activity.curves import LogLinear
from trawlkit.common.arrays import TINY, Floats
from trawlkit.common.errors import DataError
from trawlkit.data.dataset import Dataset
from trawlkit.data.source import listed


def require_distinct_effects(activity: Activity, data: Dataset, held: set[str]) -> None:
    """Raise `DataError` if some free coefficients can stand in for each other, or for the rates, over the data."""
    factors = [factor for factor in activity.factors if isinstance(factor, LogLinear)]
    is_free = [name not in held for factor in factors for name in factor.ranges]
    if not any(is_free):
        return
    tables = []
    for series in data:
        calendar = Calendar.of(series)
        if calendar.step:
            times = series.grid_times - calendar.step / 2
        else:
            edges = cell_edges(list(factors), calendar, calendar.start, calendar.start + calendar.duration)
            times = np.append((edges[1:] + edges[:-1]) / 2, calendar.start)
        tables.append(np.hstack([factor.design(calendar, times) for factor in factors])[:, is_free])
    names = np.array([name for factor in factors for name in factor.ranges])[is_free]
    require_distinct_columns(np.concatenate(tables), names.tolist())


def require_distinct_columns(table: Floats, names: list[str]) -> None:
    """Raise `DataError` if the named columns of a design are collinear, with each other or with a constant."""
    table = table - table.mean(axis=0)
    _, strengths, directions = np.linalg.svd(np.linalg.qr(table / (np.linalg.norm(table, axis=0) + TINY), "r"))
    if len(strengths) < table.shape[1] or strengths[-1] < 1e-11:
        tied = listed(np.array(names)[np.abs(directions[-1]) > 1e-4].tolist())
        raise DataError(
            f"The effects {tied} are collinear over the data, or add up to a constant, so they cannot be told apart. "
            "Leave one of them out."
        )


def describe_roughness(activity: Activity | None, calendar: Calendar) -> str | None:
    """Say so if a user's activity changes too sharply for the cells over which it is integrated."""
    for factor in functions_of_time(activity):
        if isinstance(factor, LogLinear) or not calendar.duration:
            continue
        edges = cell_edges([factor], calendar, calendar.start, calendar.start + calendar.duration)
        coarse, fine = (
            np.exp(Curve(factor, calendar, edges[:-1, None] + np.outer(np.diff(edges), nodes)).log(factor)) @ weights
            for nodes, weights in (gauss(5), gauss(16))
        )
        if (error := np.abs(coarse - fine) @ np.diff(edges) / (fine @ np.diff(edges))) > 1e-7:
            return (
                f"{factor.name}.multiplier changes too sharply to be integrated: the relative error is about "
                f"{error:.1g}. List its jumps and corners in a method breaks, or give it a shorter resolution."
            )
    return None
