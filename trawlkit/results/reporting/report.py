"""One self-contained HTML page for a fit."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from trawlkit.common.errors import DataError, LimitError, message_of
from trawlkit.engines.interface import Filters
from trawlkit.engines.registry import engines_for
from trawlkit.estimation.estimate import Estimate
from trawlkit.results.reporting import plots
from trawlkit.results.reporting.describe import summarise
from trawlkit.results.storage.atomic import FilePath, replacing
from trawlkit.results.summary import Summary, table_as_html
from trawlkit.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h3 { font-size: 1.6rem; margin: 0; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin: 2rem 0 0.3rem }
table { border-collapse: collapse; margin: 1.2rem 0; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.6rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th { font-weight: normal } th:first-child { text-align: left; width: 34% }
thead th { font-weight: 600; border-bottom: 2px solid #999 }
.facts td, .search td:last-child, .search th:last-child { text-align: left }
.search { font-size: 13px }
.note { background: #fff5e6; border-left: 4px solid #d9730d; padding: 0.5rem 0.8rem }
img { max-width: 100% } footer { color: #666; margin-top: 2rem }
"""
_ZOOM_ROWS = 250


class Picture(NamedTuple):
    """A section of a report: its heading, its grid of axes, and the function that draws on those."""

    heading: str
    rows: int
    columns: int
    draw: Callable[[Any], Any]
    shares_time: bool = True


def _pictures(fit: Estimate) -> Iterator[Picture]:
    first = fit.dataset.parts[0]
    which = " (first series)" if len(fit.dataset) > 1 else ""
    zoom = (None, first.index[_ZOOM_ROWS]) if len(first) > 2 * _ZOOM_ROWS else None
    detail = f", first {_ZOOM_ROWS} rows" if zoom else ""
    yield Picture(f"Data{which}", 1, 1, lambda ax: plots.plot_path(fit, ax))
    if fit.model.activities:
        yield Picture("Activity", 1, 1, lambda ax: plots.plot_activity(fit, ax))
    if "efficient price" in fit.model.features:
        heading = f"Efficient price{which}{detail}"
        yield Picture(heading, 1, 1, lambda ax: plots.plot_efficient_price(fit, ax, window=zoom))
    if fit.given or any(
        engine.accuracy_for(fit.model) == "exact" for engine in engines_for(fit.model, fit.dataset, Filters)
    ):
        sizes = min(len(fit.model.basis.sizes_within(64)), 2) or 1
        yield Picture(f"Hidden counts{which}{detail}", sizes, 1, lambda axes: plots.plot_counts(fit, axes, window=zoom))
    yield Picture("Diagnostics", 2, 3, lambda axes: plots.plot_diagnostics(fit, axes))
    yield Picture("Trawl", 1, 1, lambda ax: plots.plot_trawl(fit, ax))
    if fit.dataset.is_events and not fit.model.trawl.memoryless:
        yield Picture("Lifetimes", 1, 1, lambda ax: plots.plot_lifetimes(fit, ax))
    yield Picture("Forecast", 1, 1, lambda ax: plots.plot_forecast(fit, ax=ax))


def write_report(fit: Estimate, file: FilePath, title: str | None = None, *, in_flags: bool = False) -> None:
    """Write the summary, how the data were read and the model chosen, and the plots, as one self-contained HTML page.

    Parameters
    ----------
    file : path
    title : str, optional
        The default is the name of the model.
    in_flags : bool
        Whether to word advice for the command line.
    """
    story = [fit.dataset.describe(), *fit.choices]
    write_page(file, summarise(fit, title=title), story, fit.search, _pictures(fit), in_flags)


def write_page(
    file: FilePath,
    summary: Summary,
    story: list[str],
    search: pd.DataFrame | None,
    pictures: Iterable[Picture],
    in_flags: bool,
) -> None:
    """Write a summary, the `story` of the data and the model, the table of any search, and some pictures."""
    from matplotlib.figure import Figure

    def worded(problem: BaseException | str) -> str:
        return message_of(problem).in_flags if in_flags else message_of(problem)

    summary.notes[:] = map(worded, summary.notes)
    body = [summary.as_html(), "<h2>Source and choices</h2>"]
    body += [f"<p>{html.escape(worded(text))}</p>" for text in story]
    if search is not None:
        digits = 1 if "bic" in search else 4
        table = search.drop(columns=["method"]).round({"bic": 1, "seconds": 1, "delta": digits, "error": digits})
        body += ["<h2>Models tried</h2>", f'<div class="search">{table_as_html(table)}</div>']
    for heading, rows, columns, draw, shares_time in pictures:
        heading = html.escape(heading)
        body.append(f"<h2>{heading}</h2>")
        figure = Figure((11, 0.8 + 2.7 * rows), layout="constrained")
        image = io.BytesIO()
        try:
            draw(figure.subplots(rows, columns, sharex=shares_time and columns == 1))
        except (DataError, LimitError) as error:
            body.append(f'<p class="note">{html.escape(worded(error))}</p>')
            continue
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        body.append(f'<img alt="{heading}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">')
    page = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(summary.title)}</title><style>{_STYLE}</style></head><body>",
        *body,
        f"<footer>trawlkit {__version__}</footer></body></html>",
    ]
    with replacing(file) as stream:
        stream.write("\n".join(page).encode())
