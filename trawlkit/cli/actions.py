"""What the commands do: they call the library, and write what it returns."""

import json
import math
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import click
import numpy as np
import pandas as pd

from trawlkit.activity.base import Activity, product_of
from trawlkit.activity.covariates import Covariates
from trawlkit.activity.panels import PanelCovariates
from trawlkit.activity.rates import Feedback, Shocks
from trawlkit.bases.families import FiniteBasis
from trawlkit.cli import fitting as obtaining
from trawlkit.cli.fitting import Request, inputs_of, is_saved, obtain, source_of, take
from trawlkit.cli.options import in_flags
from trawlkit.cli.parts import PROCESSES, drifts, part_named
from trawlkit.common.arrays import check_alpha
from trawlkit.common.atomic import check_target, is_stream, replacing
from trawlkit.common.errors import DataError, ModelError
from trawlkit.data.panels.panel import Panel
from trawlkit.data.reading.companions import read_file_of_groups, read_groups
from trawlkit.data.reading.read import read_covariates
from trawlkit.data.series import Observed
from trawlkit.data.source import listed, quoted
from trawlkit.results import tables
from trawlkit.results.comparison import compare as rank
from trawlkit.results.panels import PanelResults
from trawlkit.results.results import TrawlResults
from trawlkit.results.separate import SeparateFits
from trawlkit.results.summary import as_spreadsheet_text
from trawlkit.results.tables import DEFAULT_HORIZONS, AtHorizons, Fits, as_summary, each_fit, each_series
from trawlkit.selection.quick import rivals


def check_outputs(inputs: list[str | None], outputs: list[str | None]) -> None:
    """Refuse, before any long work, outputs that cannot be written or that would replace another file in use."""
    targets = [check_target(output) for output in outputs if output and output != "-" and not is_stream(output)]
    replaces_input = any(_is_input(file, target) for file in inputs if file for target in targets)
    if replaces_input or len(set(targets)) < len(targets):
        raise click.UsageError("An output would overwrite the input or another output. Give it another name.")


def _is_input(file: str, target: Path) -> bool:
    with suppress(OSError, ValueError):  # one of them does not exist, or standard input is no file
        source = os.fstat(sys.stdin.fileno()) if file == "-" else Path(file).expanduser().stat()
        return os.path.samestat(source, target.stat())
    return False


def print_json(content: Any) -> None:
    """Print JSON, with null for numbers that are not finite."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: finite(item) for name, item in value.items()}
        if isinstance(value, list):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    click.echo(json.dumps(finite(content), indent=2, allow_nan=False))


def _print_whole(text: str) -> None:
    """Print text. If the encoding of standard output lacks a character of some key, print it all as UTF-8."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        click.echo(f"The table is written as UTF-8, since {sys.stdout.encoding} lacks some of its letters.", err=True)
        click.echo(text.encode(), nl=False)
    else:
        sys.stdout.write(text)


def write_csv(table: pd.DataFrame, output: str | None, remarks: list[str]) -> None:
    """Write a table to a file or to standard output, and remarks to standard error."""
    if "series" in table.index.names:
        table = table.rename(index=as_spreadsheet_text, level="series" if table.index.nlevels > 1 else None)
    if remarks:
        click.echo("\n".join(remarks), err=True)
    if output in (None, "-"):
        _print_whole(table.to_csv(lineterminator="\n"))
    else:
        with replacing(str(output)) as stream:
            table.to_csv(stream, lineterminator="\n")


# What the commands do.


def _as_json(results: TrawlResults) -> dict[str, Any]:
    data = results.dataset
    plain = "llf", "llf_error", "converged", "aic", "bic", "nobs", "method", "likelihood", "cov_type", "boundary"
    return {
        "model": results.model.name,
        "params": results.params.to_dict(),
        **({"corrected": results._corrected().params.to_dict()} if results._is_biased else {}),
        "bse": results.bse.to_dict(),
        **{name: getattr(results, name) for name in plain},
        "kind": data.kind,
        "time_unit": data.timebase.unit,
        "dt": data.time_scale.step,
        "source": data.source and attrs.asdict(data.source, filter=lambda field, _: field.name != "lines"),
    }


def _search_lines(results: TrawlResults) -> list[str]:
    """List what a search tried, best first."""
    if results.search is None:
        return []
    table = results.search.assign(is_other=results.search["outcome"] != "chosen").sort_values(["is_other", "delta"])
    digits = 1 if "bic" in table else 4
    lines = []
    for name, row in table.iterrows():
        gap = f"{row['delta']:+,.{digits}f}" if math.isfinite(row["delta"]) else ""
        gap += f" ± {row['error']:,.{digits}f}" if row.get("error", 0) > 0 else ""
        lines.append(f"{gap:>20}  {in_flags(name)}: {in_flags(row['outcome'])}")
    return [f"{'BIC' if 'bic' in table else 'log score':>20}  model", *lines, ""]


def fit(file: str, as_json: bool, report: str | None, save: str | None, output: str | None, **options: Any) -> None:
    """Fit, print and write."""
    if "-" in (report, save):
        raise click.UsageError("--report and --save need the name of a file, since the summary takes standard output.")
    if (options["each"] and report) or (output and not (options["each"] or options["varying"] or is_saved(file))):
        raise click.UsageError("--report is for one fit, and --output for the table that --each or --varying makes.")
    check_outputs(inputs_of(file, options), [report, save, output])
    fitted = obtain(file, **options)
    if save:
        fitted.results.save(save)
    if isinstance(fitted.results, SeparateFits):
        if report:
            raise click.UsageError(f"--report is for one fit, and {file} holds one for each series.")
        _show_each(fitted.results, fitted.remarks, as_json, output)
    else:
        _show_one(fitted.results, fitted.remarks, as_json, output)
    if report:
        fitted.results.report(report, in_flags=True)
    fitted.finish()


def _show_each(fits: SeparateFits, remarks: list[str], as_json: bool, output: str | None) -> None:
    (table,) = fits.summary().tables
    if output:
        write_csv(table, output, remarks)
    elif not as_json:
        rows = table.rename(index=in_flags).reset_index()
        click.echo("\n".join([*remarks, "", rows.to_string(index=False, float_format="{:.6g}".format, na_rep="")]))
    if as_json:
        print_json({label: _as_json(results) for label, results in fits.items()})


def _show_one(results: Any, remarks: list[str], as_json: bool, output: str | None) -> None:
    if output and not isinstance(results, PanelResults):
        raise click.UsageError("--output is for the table that --each or --varying makes.")
    if output:
        write_csv(results.effects, output, [])
    if as_json:
        tried = {} if results.search is None else {"search": results.search.reset_index().to_dict("records")}
        print_json(_as_json(results) | {"reasons": remarks} | tried)
    elif output != "-":
        summary = results.summary()
        summary.notes[:] = map(in_flags, summary.notes)
        click.echo("\n".join([*remarks, "", *_search_lines(results), summary.as_text()]))


def compare(
    file: str, as_json: bool, by: str, jobs: int, progress: bool | None, sample: str | None, **options: Any
) -> None:
    """Fit several models and print their ranking."""
    request, options = take(Request, options)
    parts, frames = obtaining.read_parts(source_of(file), request.covariate, **options)
    data, remarks = obtaining.prepare(parts, sample, request.is_open and not options["kind"])
    bases = [part_named("basis", name) for name in request.basis]
    trawls = [part_named("trawl", name) for name in request.trawl]
    chosen = rivals(data, PROCESSES.get(request.model), bases, trawls)
    models = [attrs.evolve(model, **request.activities(frames)) for model in chosen]
    fitting: dict[str, Any] = {"method": request.method, "lags": request.lags, "precision": request.precision}
    table = rank(models, data, by=by, rng=request.seed, n_jobs=jobs, progress=progress, **fitting)
    if as_json:
        click.echo("\n".join(remarks), err=True)
        print_json(table.to_dict(orient="index"))
    else:
        click.echo("\n".join([*remarks, "", table.to_string(float_format="{:.2f}".format, index_names=False)]))


def smooth(file: str, filtered: bool, output: str | None, **options: Any) -> None:
    """Write the hidden counts, and for a price the efficient price."""
    check_outputs(inputs_of(file, options), [output])
    fitted = obtain(file, **options)
    write_csv(tables.hidden_count_table(fitted.results, filtered), output, fitted.remarks)
    fitted.finish()


def simulate(
    param: dict[str, float],
    duration: float,
    seed: int | None,
    dt: float | None,
    counts: bool,
    feedback: bool,
    shocks: bool,
    output: str | None,
    **names: Any,
) -> None:
    """Write a simulated path."""
    check_outputs([], [output])
    if counts and dt is not None:
        raise click.UsageError("--counts is for event paths. Leave out --dt.")
    basis = part_named("basis", names["basis"] or "skellam")
    if not basis.has_sizes:
        sizes = [int(found[1]) for name in param if (found := re.fullmatch(r"nu\[([-+]?\d+)\]", name))]
        if not sizes:
            raise click.UsageError("Give each size's rate, as in --param 'nu[2]=0.1'.")
        basis = FiniteBasis(sizes=sizes)
    factors: list[Activity] = [one for one, is_wanted in ((Feedback(), feedback), (Shocks(), shocks)) if is_wanted]
    factors += drifts(names["drift"], None, names["growth"])
    arrivals = product_of([*factors, *(part_named("arrivals", text) for text in names["arrivals"])])
    if factors and dt is None:
        raise click.UsageError("--feedback, --shocks and --drift act between snapshots. Give the step as --dt.")
    trawl = part_named("trawl", names["trawl"] or "exp")
    model: Any = PROCESSES[names["model"] or "trawl"](basis, trawl, arrivals=arrivals)
    model = model.with_params(param)
    if unset := [name for name, value in model.params.items() if value is None]:
        raise ModelError(f"{model.name} needs {', '.join(unset)}. Give each as in --param {unset[0]}=0.5.")
    path = model.simulate(duration, seed, dt=dt) if arrivals else model.simulate(duration, seed)
    table = (path if dt is None or arrivals else path.sample(dt)).to_series().astype(int).to_frame()
    if counts:
        table[[f"count[{size}]" for size in path.counts]] = path.counts.to_numpy()
    if dt is None:  # a last row that repeats the level records when the window closes
        table = pd.concat([table, table.iloc[-1:].set_axis(pd.Index([path.end], name="time"))])
    write_csv(table, output, [])


# What the command `forecast` does.

_SIMULATED = "The forecast is simulated. No probability has a standard error above {:.2g}."


@attrs.frozen
class Wanted:
    """The options that say what to forecast."""

    horizon: tuple[str, ...]
    steps: tuple[float, ...]
    alpha: float
    pmf: bool
    given: str | None
    quantile: tuple[float, ...]
    cumulative: bool
    total: bool
    group: str | None
    peak: bool
    capacity: float | None
    origin: str | None
    draws: int | None

    @property
    def is_of_peaks(self) -> bool:
        """Whether the table is that of `peak_table`."""
        return self.peak or self.capacity is not None

    @property
    def is_tidy(self) -> bool:
        """Whether the table is that of `forecast_table`."""
        return bool(self.quantile or self.cumulative or self.total or self.group or self.is_of_peaks)

    @property
    def needs_table(self) -> bool:
        """Whether it has an option that only `forecast_table` takes."""
        return bool(self.is_tidy or self.origin or self.draws is not None)

    @property
    def suits_a_panel(self) -> bool:
        """Whether it asks only for summaries at whole steps."""
        are_whole = all(step >= 1 and step % 1 == 0 for step in self.steps)
        return are_whole and not (self.horizon or self.pmf or self.given)

    @property
    def levels(self) -> list[float]:
        """The levels of the quantiles: those asked for, or else the median and the ends of the interval."""
        check_alpha(self.alpha)
        return list(self.quantile) or [0.5, self.alpha / 2, 1 - self.alpha / 2]

    def require_whole_steps(self) -> None:
        """Refuse the options that a table by steps has no use for."""
        if not self.suits_a_panel:
            raise click.UsageError(
                "A panel, --quantile, --cumulative, --total, --group, --peak, --origin and --draws take whole --steps, "
                "and not "
                "--horizon, --given or --pmf. For those, use --each."
            )

    def table(self, fits: Fits, covariates: Any, groups: Any, running: dict[str, Any]) -> pd.DataFrame:
        """Return the forecasts at whole steps."""
        self.require_whole_steps()
        steps = [int(step) for step in self.steps or DEFAULT_HORIZONS]
        if self.is_of_peaks:
            if self.cumulative or self.origin or isinstance(fits, SeparateFits):
                raise click.UsageError("--peak and --capacity do not go with --cumulative, --origin or --each.")
            of_rows = {"capacity": self.capacity, "total": self.total, "groups": groups, "draws": self.draws}
            peaks = fits.peak_table(max(steps), self.levels, covariates, **of_rows, rng=running["rng"])
            return peaks.set_index("series" if "series" in peaks else "step")
        asked: dict[str, Any] = {"groups": groups} | {
            name: getattr(self, name) for name in ("cumulative", "total", "origin", "draws")
        }
        table = fits.forecast_table(steps, self.levels, covariates, variance=not self.is_tidy, **asked, **running)
        if not self.is_tidy:
            return as_summary(fits, table, self.levels)
        return table.set_index([name for name in ("series", "step") if name in table])


def forecast(file: str, future: str | None, output: str | None, **options: Any) -> None:
    """Write a summary of the predictive laws, or the laws themselves."""
    wanted, options = take(Wanted, options)
    if wanted.needs_table:
        wanted.require_whole_steps()
    check_outputs([*inputs_of(file, options), future, wanted.group], [output])
    running = {"rng": options["seed"], "n_jobs": options["jobs"], "progress": options["progress"]}
    reading, options = _split_options(file, options) if future else ({}, options)
    if is_saved(file):
        options = options | {"seed": None}  # it serves the forecast alone
    reach = int(max(wanted.steps)) if wanted.steps and wanted.suits_a_panel else None
    fitted = obtain(file, searches_by_default=True, prefers_panel=wanted.suits_a_panel, steps_ahead=reach, **options)
    fits = fitted.results
    rows = Future(future, fits, reading) if future else None
    if (wanted.total or wanted.group or wanted.origin) and not isinstance(fits, PanelResults):
        advice = "Give --panel too." if isinstance(fits, TrawlResults) else "Give --panel in place of --each."
        flag = next(name for name in ("total", "group", "origin") if getattr(wanted, name))
        if flag != "origin" or getattr(fits, "_panel", None) is None:
            raise click.UsageError(f"--{flag} is for a panel. {advice}")

    are_counts = all(fit.method == "approximate" for fit in each_fit(fits))
    if wanted.needs_table or isinstance(fits, PanelResults) or (are_counts and wanted.suits_a_panel):
        table = wanted.table(
            fits, rows and rows.of_all(fits), wanted.group and _groups(wanted.group, file, fits, options), running
        )
    else:
        seed = running["rng"]
        ahead = AtHorizons(lengths=wanted.horizon, steps=wanted.steps, alpha=wanted.alpha, given=wanted.given, rng=seed)
        table = ahead.summary(fits, rows.of if rows else None, wanted.pmf)
    remarks = [_SIMULATED.format(table.attrs["error"])] if table.attrs["error"] else []
    write_csv(table, output, fitted.remarks + remarks)
    fitted.finish()


def _groups(group: str, file: str, fits: Any, options: dict[str, Any]) -> dict[Any, Any]:
    """Return the group of each key: from a file, from one of the parts of the key, or from another column."""
    given = obtaining.given_options(options)
    if Path(group).expanduser().is_file():
        return read_file_of_groups(group)
    panel = fits.dataset.panel
    keys = list(fits.dataset.source.columns.get("split", [])) if fits.dataset.source else []
    if group in keys:
        return {key: key[keys.index(group)] if len(keys) > 1 else key for key in panel}
    if not keys or file == "-" or is_saved(file):
        raise click.UsageError(f"--group takes a file with each key and its group here, and {group} is none.")
    return read_groups(file, keys, group, given)


#: The options that describe both files, if one of them holds data.
_SHARED = (
    *("time", "time_format", "dayfirst", "timezone", "repeated_hour", "weeks"),
    *("sep", "quote", "decimal", "encoding", "max_bytes", "max_line"),
)
#: The options that say where in one file its table is.
_OF_ONE_FILE = ("header", "sheet", "member")


def _split_options(file: str, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options for reading the future, and those for the fit. A saved fit has no use for the first."""
    names = (*_SHARED, *_OF_ONE_FILE) if is_saved(file) else _SHARED
    reading = obtaining.given_options({name: options[name] for name in names})
    if not is_saved(file):
        return reading, options
    return reading, {name: value for name, value in options.items() if name not in names or name == "max_bytes"}


def _has_changing_exposure(panel: Panel) -> bool:
    if panel.exposure is None:
        return False
    return bool((panel.exposure != np.repeat(panel.exposure[panel.offsets[:-1]], panel.lengths)).any())


class Future:
    """The rows of the file, for each series of some fits."""

    def __init__(self, file: str, fits: Fits, reading: dict[str, Any]) -> None:
        named = [fit.model.covariate_names(kind) for fit in each_fit(fits) for kind in (Covariates, PanelCovariates)]
        names = list(dict.fromkeys(name for some in named for name in some))
        source = each_fit(fits)[0].dataset.source
        keys = source.columns.get("split", []) if source else []
        panel = fits.dataset.panel if isinstance(fits, PanelResults) else None
        if not keys and panel is not None:
            keys = ["series"]  # as the forecasts of a wide file name them
        optional: list[str] = []
        if panel is not None and panel.exposure is not None:
            (names if _has_changing_exposure(panel) else optional).append(panel.headings.exposure)
        if not (names or optional):
            raise click.UsageError("--future is for a model with --covariate or --exposure.")
        self._file = file
        self._by_key = read_covariates(file, names, keys, optional=optional, **reading)

    def of_all(self, fits: Fits) -> Any:
        """Return the rows as the `forecast_table` of some fits takes them."""
        if isinstance(fits, PanelResults) or None in self._by_key:
            return self._by_key.get(None, self._by_key)
        return {label: self.of(fit.data) for label, fit in each_series(fits)}

    def of(self, series: Observed) -> pd.DataFrame:
        """Return the rows of a series' own key, or all the rows if the file has no keys."""
        label = series.label or ""
        without_day = label.rpartition(", ")[0]
        for key in (label, without_day, None):
            if key in self._by_key:
                return self._by_key[key]
        raise DataError(
            f"{self._file} has rows for {listed([quoted(key) for key in self._by_key])}, but none for the series "
            f"{quoted(label)}. Add its rows."
        )
