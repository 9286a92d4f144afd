"""From a file and the command's options to data and fits, with what was read and chosen on the way."""

import io
import re
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import attrs
import click
import numpy as np
import pandas as pd

from trawlkit.activity.base import Activity, product_of
from trawlkit.activity.covariates import Covariates
from trawlkit.activity.curves import Trend
from trawlkit.activity.holidays import Holidays
from trawlkit.activity.rates import Feedback, NetworkFeedback, Shocks
from trawlkit.activity.seasonal import Seasonal
from trawlkit.cli.options import in_flags, number_or_text
from trawlkit.cli.parts import BASES, PROCESSES, drifts, part_named, take_classes
from trawlkit.common.errors import DataError, DataWarning, collecting, message_of, remedy, warn, warn_of
from trawlkit.data.coerce import as_dataset
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.panel import Panel
from trawlkit.data.reading.companions import read_dates, read_exposures, read_neighbours
from trawlkit.data.reading.panels import panel_of_parts, read_panel
from trawlkit.data.reading.read import read_series
from trawlkit.loading import load_results
from trawlkit.model import TrawlModel
from trawlkit.results.archive import DOCUMENT
from trawlkit.results.multivariate import MultivariateResults
from trawlkit.results.separate import ALL_ZERO, SeparateFits, is_all_zero, stand_in
from trawlkit.selection.quick import choose, explicable
from trawlkit.selection.search import select_model
from trawlkit.selection.trials import Judge

#: The covariates of each series, by its label.
Frames = dict[str | None, pd.DataFrame]
Group = TypeVar("Group", bound=attrs.AttrsInstance)


def take(group: type[Group], options: dict[str, Any]) -> tuple[Group, dict[str, Any]]:
    """Build an attrs class from the options that are its fields, and return it with the other options."""
    fields = attrs.fields_dict(group)
    others = {name: value for name, value in options.items() if name not in fields}
    return group(**{name: options[name] for name in fields if name in options}), others


def _shared_if_alike(frames: Frames) -> Any:
    """Return one table if the series agree on the covariates at each time, and otherwise the table of each."""
    joined = pd.concat(frames.values())
    by_time = joined.groupby(level=0)
    return by_time.first() if (by_time.nunique() == 1).all(axis=None) else frames


@attrs.frozen
class Request:
    """The model and the estimator that the options ask for. None leaves a choice open."""

    model: str | None
    basis: Any
    trawl: Any
    method: str | None
    lags: int | None
    fix: dict[str, float] | None = None
    seed: int | None = None
    precision: float | None = None
    time_limit: float | None = None
    search: bool | None = None
    budget: float | None = None
    clock: str | None = None
    arrivals: tuple[str, ...] = ()
    seasonal: tuple[str, ...] = ()
    trend: bool | None = None
    feedback: bool | None = None
    shocks: bool | None = None
    drift: bool | None = None
    shared_drift: bool | None = None
    growth: bool | None = None
    holidays: str | None = None
    covariate: tuple[str, ...] = ()
    #: The steps ahead that a search is for.
    steps_ahead: int | None = None
    #: Whether snapshots of counts get a search when no model is named, as they do for a forecast.
    searches_by_default: bool = False
    varying: tuple[str, ...] = ()
    network: Activity | None = None

    def activities(self, frames: Frames) -> dict[str, Any]:
        """Return the `clock` and the `arrivals` of the model, given the covariates of each series."""
        feedback = self.network or Feedback()
        flagged = (Trend(), self.trend), (feedback, self.network or self.feedback), (Shocks(), self.shocks)
        factors: list[Activity] = [factor for factor, is_wanted in flagged if is_wanted]
        factors += drifts(self.drift, self.shared_drift, self.growth)
        factors += [part_named("arrivals", text) for text in self.arrivals]
        for text in self.seasonal:
            found = re.fullmatch(r"([^:]*):(\d+)", text)
            factors.append(Seasonal(found[1], int(found[2])) if found else Seasonal(text))
        if self.holidays:
            factors.append(Holidays(read_dates(self.holidays) if Path(self.holidays).is_file() else self.holidays))
        if frames:
            factors.append(Covariates(_shared_if_alike(frames)))
        return {
            "clock": part_named("clock", self.clock),
            "arrivals": product_of(factors),
        }

    def fit(self, data: Dataset, frames: Frames, jobs: int, progress: bool | None) -> Any:
        """Fit the model, with the quick choice or a search for the parts that were left open."""
        parts: dict[str, Any] = {"basis": part_named("basis", self.basis), "trawl": part_named("trawl", self.trawl)}
        running: dict[str, Any] = {"rng": self.seed, "precision": self.precision, "n_jobs": jobs, "progress": progress}
        running["varying"] = list(self.varying) or None
        if self.search or (self.searches_by_default and self.names_no_model and Judge(data, 0).are_counts):
            if used := [name for name in ("method", "lags", "fix", "time_limit") if getattr(self, name)]:
                raise click.UsageError(f"--search chooses how to fit, so --{used[0].replace('_', '-')} does not apply.")
            running |= {} if self.budget is None else {"budget": self.budget}
            running["horizon"] = self.steps_ahead if data.kind == "panel" else None
            process = PROCESSES.get(self.model)
            return select_model(data, model=process, kind=data.kind, **parts, **self.activities(frames), **running)
        if self.budget is not None:
            raise click.UsageError("--budget is the time for --search. Give that too, or --time-limit for one fit.")
        activities = self.activities(frames)
        if "dispersion" in self.varying and not self.shocks:
            parts["basis"] = parts["basis"] or BASES["negative-binomial"]
        model, reasons = choose(data, PROCESSES.get(self.model), **parts, arrivals=activities["arrivals"])
        running |= {"lags": self.lags, "fixed": self.fix, "time_limit": self.time_limit}
        return attrs.evolve(attrs.evolve(model, **activities).fit(data, self.method, **running), choices=reasons)

    @property
    def names_no_model(self) -> bool:
        """Whether no part of a model is named, and no way to fit it."""
        return not any([self.model, self.basis, self.trawl, self.method, self.lags, self.fix, self.time_limit])

    @property
    def is_open(self) -> bool:
        """Whether nothing at all was asked for."""
        about_running = {"time_limit", "search", "budget", "searches_by_default", "steps_ahead"}
        if self.search:
            about_running.add("seed")
        return not any(value for name, value in attrs.asdict(self, recurse=False).items() if name not in about_running)


# The options that make a panel of a file, and the files of exposures and of neighbours that they name.

#: From so many columns of counts with no name for one of them, a file is a panel. Two may be the ends of intervals.
_FEWEST_COLUMNS = 3


def source_of(file: str) -> Any:
    """Return a path, or standard input in a form that can be read twice."""
    if file != "-":
        return file
    if sys.stdin.isatty():
        raise click.UsageError("Give a FILE, or pipe data to standard input.")
    return _Replayed(sys.stdin.buffer)


class _Replayed(io.RawIOBase):
    """A stream that remembers what was read of it."""

    def __init__(self, stream: Any) -> None:
        self.name = getattr(stream, "name", "the stream")
        self._stream = stream
        self._seen = io.BytesIO()

    def read(self, size: int = -1) -> bytes:
        piece = self._stream.read(size)
        self._seen.write(piece)
        return bytes(piece)

    def again(self) -> io.BytesIO:
        replay = io.BytesIO(self._seen.getvalue())
        replay.name = self.name
        return replay


def file_of_exposure(exposure: str | None) -> tuple[str, str | None] | None:
    """Return the file and any column that --exposure names; None if it names a column of the data."""
    if exposure is None:
        return None
    path, _, column = exposure.rpartition(":")
    if Path(exposure).expanduser().is_file():
        return exposure, None
    return (path, column) if path and Path(path).expanduser().is_file() else None


@attrs.frozen
class PanelRequest:
    """What the options ask of a panel."""

    panel: bool | None = None
    wide: Any = None
    varying: tuple[str, ...] = ()
    exposure: str | None = None
    neighbours: str | None = None
    neighbour_order: int | None = None
    keep_spikes: bool | None = None

    @property
    def is_made(self) -> bool:
        """Whether any of these options was given."""
        return any(attrs.astuple(self))

    def read(self, source: Any, covariates: tuple[str, ...], options: dict[str, Any]) -> Panel:
        """Read the panel, given the other options that the user gave."""
        exposure = self._exposure(options)
        panel = read_panel(source, wide=self.wide, exposure=exposure, covariates=list(covariates), **options)
        return panel.keep_spikes() if self.keep_spikes else panel

    def _exposure(self, options: dict[str, Any]) -> Any:
        named = file_of_exposure(self.exposure)
        if named is None:
            if self.exposure and "split" not in options:
                raise click.UsageError(f"--exposure needs a file for a wide table, and {self.exposure} is none.")
            return self.exposure
        try:
            return read_exposures(*named, options)
        except DataError as error:
            if "exposure" in dict(error.options):
                raise click.UsageError(in_flags(error)) from None
            raise

    def network(self, options: dict[str, Any]) -> NetworkFeedback | None:
        """Return the feedback between neighbours, if they are given."""
        if self.neighbours is None:
            if self.neighbour_order:
                raise click.UsageError("--neighbour-order is for the table of --neighbours. Give that too.")
            return None
        table = read_neighbours(self.neighbours, options)
        if self.neighbour_order:
            return NetworkFeedback(table.mask(table > self.neighbour_order, 0).clip(upper=1))
        if _look_like_orders(table):
            warn(
                f"The weights in {self.neighbours} are whole numbers that link every pair, as orders of neighbourhood "
                "would, so the furthest series would weigh most. If they are orders, say --neighbour-order 1.",
                DataWarning,
            )
        return NetworkFeedback(table)


def _look_like_orders(table: pd.DataFrame) -> bool:
    weights = table.to_numpy(float)
    links_all = np.count_nonzero(weights) == weights.size - len(weights)
    return bool(links_all and np.array_equal(np.unique(weights), np.arange(weights.max() + 1)) and weights.max() > 1)


def plainly_wide(source: Any, options: dict[str, Any], doubt: DataError) -> Panel | None:
    """Return the panel of a file that is no one series, if it is plainly a wide table of counts.

    The `doubt` is why it is no one series. If that points to a wide table, and a line is at fault there, both are said.
    """
    try:
        with collecting() as cautions:
            panel = read_panel(source.again() if isinstance(source, _Replayed) else source, **options)
    except DataError as error:
        may_be_wide = ("wide_file", None) in doubt.options
        if may_be_wide and re.search(r"\b(?:[Ll]ine \d|Cell [A-Z])", str(error)):
            advice = remedy(" That is if each column is a series. If only one holds values, choose it with {value}.")
            raise DataError(message_of(error) + advice) from None
        return None
    if len(panel) < _FEWEST_COLUMNS and "split" not in getattr(panel.source, "columns", ()):
        return None
    if panel.nobs < len(panel.counts) / 2:  # irregular times, laid over a fine grid
        return None
    warn_of(cautions)
    return panel


#: With fewer series than this, nothing can vary between them.
_FEWEST_FOR_A_PANEL = 3


class Obtained(NamedTuple):
    """The results, and what to tell the user of how they came about."""

    results: Any
    remarks: list[str]
    #: All the data that were read.
    data: Dataset | None = None

    def finish(self) -> None:
        """End with an error if any series is left out."""
        if isinstance(self.results, SeparateFits) and (count := len(self.results.failures)):
            raise click.ClickException(f"{count:,} series could not be fitted, and are left out.")


def inputs_of(file: str, options: dict[str, Any]) -> list[str | None]:
    """List the files that a command reads, which no output may replace."""
    exposure = file_of_exposure(options["exposure"])
    return [file, options["neighbours"], exposure[0] if exposure else None]


def given_options(options: dict[str, Any]) -> dict[str, Any]:
    """Keep the options that the user gave."""
    given = {name: value for name, value in options.items() if value not in (None, (), {})}
    return given | ({"window": tuple(map(number_or_text, given["window"]))} if "window" in given else {})


def read_parts(source: Any, covariates: tuple[str, ...], **options: Any) -> tuple[list[Any], Frames]:
    """Read a file or standard input: its series, and the covariates of each if any are named."""
    found = read_series(source, covariates=list(covariates) or None, **given_options(options))
    if not covariates:
        return found if isinstance(found, list) else [found], {}
    parts, frames = found
    if not isinstance(parts, list):
        return [parts], {parts.label: frames}
    return parts, {part.label: frame for part, frame in zip(parts, frames, strict=True)}


def prepare(parts: Any, sample: str | None, may_resample: bool) -> tuple[Dataset, list[str]]:
    """Put paths on a grid if that was asked for or, where allowed, if nothing else can work. Say what was read."""
    is_one = isinstance(parts, list) and len(parts) == 1 and parts[0].label is None
    data = as_dataset(parts[0] if is_one else parts)
    remarks = [in_flags(data.describe())]
    if sample is not None:
        if data.time_scale.step is not None:
            raise click.UsageError("--sample is for event paths, and these data are already sampled.")
        sampled = data.sample(number_or_text(sample))
        return sampled, [
            *remarks,
            f"Sampled it every {data.timebase.say(sampled.dt)}, which gives {sampled.nobs:,} values.",
        ]
    data, reasons = explicable(data) if may_resample else (data, [])
    return data, remarks + reasons


def is_saved(file: str) -> bool:
    """Tell whether a file holds a saved fit, and not data."""
    path = Path(file).expanduser()
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return DOCUMENT in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError):
        return False


def _load(file: str, max_bytes: float | None, **options: Any) -> Obtained:
    classes, options = take_classes(options)
    if used := [name for name, value in options.items() if value not in (None, (), {})]:
        raise click.UsageError(f"{file} is a saved fit, so --{used[0].replace('_', '-')} does not apply.")
    results = load_results(file, classes) if max_bytes is None else load_results(file, classes, max_bytes=max_bytes)
    if isinstance(results, MultivariateResults):
        raise click.UsageError(f"{file} is a multivariate fit, which only the library reads. Save one of its margins.")
    if isinstance(results, SeparateFits):
        return Obtained(results, [in_flags(f"Loaded the fits of {len(results):,} series in {file}.")])
    results.warn()
    return Obtained(results, [in_flags(f"Loaded the fit in {file}. {results.dataset.describe()}")])


class _Fitter(NamedTuple):
    """Fits some of a file's series as the options ask."""

    request: Request
    sample: str | None
    may_resample: bool
    robust: bool
    debiased: bool
    #: What gives the rows to fit, if those are not all.
    training: Callable[[Dataset], Dataset] | None = None

    def refined(self, results: Any, jobs: int, progress: bool | None) -> Any:
        if isinstance(results, SeparateFits) and (self.debiased or self.robust):
            raise click.UsageError("Saved separate fits keep their errors. Give --robust or --debiased with --each.")
        if self.debiased:
            results = results.debiased(self.request.seed, n_jobs=jobs, progress=progress)
        return results.robust() if self.robust else results

    def together(self, series: list[Any] | Panel, frames: Frames, jobs: int, progress: bool | None) -> Obtained:
        data, remarks = prepare(series, self.sample, self.may_resample)
        results = self.refined(
            self.request.fit(self.training(data) if self.training else data, frames, jobs, progress), jobs, progress
        )
        results = attrs.evolve(results, choices=(*remarks[1:], *results.choices))
        return Obtained(results, [remarks[0], *map(in_flags, results.choices)], data)

    def alone(self, series: Any, frames: Frames) -> Any:
        if is_all_zero(series):
            return stand_in(TrawlModel, series, ALL_ZERO)
        results = self.together([series], frames, 1, False).results
        return attrs.evolve(results, dataset=results.dataset.alone(0))

    def each(self, series: list[Any] | Panel, frames: Frames, jobs: int, progress: bool | None) -> Obtained:
        panel = series if isinstance(series, Panel) else None
        parts = list(series.values()) if isinstance(series, Panel) else series
        data = Dataset(tuple(parts), True, is_pooled=False) if panel is None else as_dataset(panel)
        tasks = {part.label: (part, {part.label: frames[part.label]} if frames else {}) for part in parts}
        fits = SeparateFits.by(self.alone, tasks, panel, jobs, progress)
        if not fits:
            raise DataError("None of the series could be fitted.")
        remarks = [in_flags(data.describe())]
        if unit := parts[0].timebase.unit:
            remarks.append(f"Rates and half-lives count in {unit}. --time-unit sets that.")
        return Obtained(fits, remarks)


def _read(source: Any, request: Request, of_panel: PanelRequest, options: dict[str, Any]) -> tuple[Any, Frames]:
    """Return the panel or the list of series that a file holds, and any covariates of the list."""
    given = given_options(options)
    if of_panel.is_made:
        return of_panel.read(source, request.covariate, given), {}
    try:
        with collecting() as cautions:  # they mean nothing if the file turns out to be wide
            found = read_parts(source, request.covariate, **options)
    except DataError as error:
        is_unsure_of_columns = any(name in ("value", "time") for name, _ in error.options)
        may_be_wide = is_unsure_of_columns and not (request.covariate or "split" in given)
        if may_be_wide and (panel := plainly_wide(source, given, error)) is not None:
            return panel, {}
        warn_of(cautions)
        raise
    warn_of(cautions)
    return found


def _as_panel_if_possible(parts: list[Any], frames: Frames, absent: Any) -> tuple[Any, Frames]:
    """A search on a panel is far quicker than on a list, and lets the series differ."""
    try:
        with collecting() as cautions:
            panel = panel_of_parts(parts, list(frames.values()), None, absent)
    except DataError:
        return parts, frames
    warn_of(cautions)
    return panel, {}


def obtain(
    file: str,
    jobs: int,
    progress: bool | None,
    each: bool | None,
    sample: str | None,
    robust: bool = False,
    debiased: bool = False,
    searches_by_default: bool = False,
    prefers_panel: bool = False,
    steps_ahead: int | None = None,
    training: Callable[[Dataset], Dataset] | None = None,
    **options: Any,
) -> Obtained:
    """Fit a file of data, all together or each series by itself, or load a saved fit."""
    of_panel, others = take(PanelRequest, options)
    of_model = {"varying": of_panel.varying, "searches_by_default": searches_by_default, "steps_ahead": steps_ahead}
    if is_saved(file):
        fitted = _load(file, each=each or None, sample=sample, **options | ({"seed": None} if debiased else {}))
        fitter = _Fitter(take(Request, others)[0], sample, False, robust, debiased)
        return fitted._replace(results=fitter.refined(fitted.results, jobs, progress))
    if options["shared_drift"]:
        of_panel = attrs.evolve(of_panel, panel=True)
    if each and attrs.evolve(of_panel, wide=None).is_made:
        raise click.UsageError("--each fits the series apart, so the options of a panel do not apply. Leave one out.")

    reading = take(Request, others)[1]
    request = take(Request, others | of_model | {"network": of_panel.network(given_options(reading))})[0]
    fitter = _Fitter(request, sample, request.is_open and not reading["kind"], robust, debiased, training)
    series, frames = _read(source_of(file), request, of_panel, reading)
    if each:
        if isinstance(series, list) and not reading["split"]:
            raise click.UsageError("--each fits the series that --split makes. Give --split too.")
        return fitter.each(series, frames, jobs, progress)

    has_keys = isinstance(series, list) and len(series) >= _FEWEST_FOR_A_PANEL and "day" not in reading["split"]
    if prefers_panel and has_keys and request.names_no_model and not (request.search or sample):
        series, frames = _as_panel_if_possible(series, frames, reading["absent"])
    fitted = fitter.together(series, frames, jobs, progress)
    if isinstance(series, list) and len(series) > 1:
        fitted.remarks.append(f"The {len(series):,} series share one set of parameters. --each fits them apart.")
        if has_keys and not fitted.results.dataset.is_events:
            fitted.remarks.append("For counts, --panel is quicker, and --varying level lets the series differ in size.")
    return fitted
