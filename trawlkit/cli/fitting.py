"""From a file and the command's options to data and fits, with what was read and chosen on the way."""

from __future__ import annotations

import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import click

from trawlkit.cli import choice
from trawlkit.cli.messages import in_flags
from trawlkit.cli.options import number_or_text
from trawlkit.data.coerce import as_dataset
from trawlkit.data.dataset import Dataset
from trawlkit.data.reading.read import read_series
from trawlkit.errors import DataError, DataWarning, ModelError, warn
from trawlkit.loading import load_results
from trawlkit.messages import message_of
from trawlkit.results.results import TrawlResults
from trawlkit.results.storage.archive import DOCUMENT


class Fits(NamedTuple):
    """One fit under the key None, or with --each a fit for each label; and what to tell the user of them."""

    results: dict[Any, TrawlResults]
    remarks: list[str]
    failures: int = 0


def read_parts(file: str, **options: Any) -> list[Any]:
    """Read a file or standard input."""
    if file == "-" and sys.stdin.isatty():
        raise click.UsageError("Give a FILE, or pipe data to standard input.")
    given = {name: value for name, value in options.items() if value not in (None, ())}
    if "window" in given:
        given["window"] = tuple(map(number_or_text, given["window"]))
    found = read_series(sys.stdin.buffer if file == "-" else file, **given)
    return found if isinstance(found, list) else [found]


def prepare(parts: list[Any], sample: str | None, may_resample: bool) -> tuple[Dataset, list[str]]:
    """Put paths on a grid if that was asked for or, where allowed, if nothing else can work. Say what was read."""
    data = as_dataset(parts if len(parts) > 1 or parts[0].label is not None else parts[0])
    remarks = [in_flags(data.describe())]
    if sample is not None:
        if data.time_scale.step is not None:
            raise click.UsageError("--sample is for event paths, and these data are already sampled.")
        sampled = data.sample(number_or_text(sample))
        return sampled, [
            *remarks,
            f"Sampled it every {data.clock.say(sampled.dt)}, which gives {sampled.nobs:,} values.",
        ]
    if not may_resample or (step := choice.chooser_for(data).step()) is None:
        return data, remarks
    sampled = data.sample(step)
    seen = sum(len({*path.rows_at(series.times).tolist()}) for path, series in zip(data, sampled, strict=True))
    rows, every = sum(map(len, data)), data.clock.say(step)
    warn(
        f"The jumps of each size wander instead of cancelling, which no trawl model of jumps can explain. The fit uses "
        f"snapshots every {every} instead, which leave out {rows - seen:,} of {rows:,} rows. --sample sets that step. "
        "If the rows are snapshots already, --kind sampled fits all of them, at their own times.",
        DataWarning,
    )
    return sampled, [*remarks, f"Chose to fit snapshots every {every}, because no trawl model can explain the jumps."]


def _is_saved(file: str) -> bool:
    path = Path(file).expanduser()
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return DOCUMENT in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError):
        return False


def _load(file: str, max_bytes: float | None, **options: Any) -> Fits:
    if used := [name for name, value in options.items() if value not in (None, (), {})]:
        raise click.UsageError(f"{file} is a saved fit, so --{used[0].replace('_', '-')} does not apply.")
    results = load_results(file) if max_bytes is None else load_results(file, max_bytes=max_bytes)
    results.warn()
    return Fits({None: results}, [in_flags(f"Loaded the fit in {file}. {results.dataset.describe()}")])


@attrs.frozen
class Request:
    """The model and the estimator that the options ask for. None leaves a choice open."""

    model: str | None
    basis: Any
    trawl: Any
    method: str | None
    lags: int | None
    fix: dict[str, float] | None = None

    @classmethod
    def take(cls, options: dict[str, Any]) -> Request:
        """Remove the request from a command's options."""
        return cls(**{name: options.pop(name) for name in attrs.fields_dict(cls) if name in options})

    @property
    def is_open(self) -> bool:
        """Whether nothing at all was asked for."""
        return not any(attrs.astuple(self, recurse=False))


def obtain(
    file: str, jobs: int, progress: bool | None, each: bool | None, robust: bool = False, **options: Any
) -> Fits:
    """Fit a file of data, all together or each series by itself, or load a saved fit."""
    if _is_saved(file):
        fits = _load(file, each=each or None, **options)
        return fits._replace(results={None: fits.results[None].robust()}) if robust else fits
    if each and not options["split"]:
        raise click.UsageError("--each fits the series that --split makes. Give --split too.")
    request, sample = Request.take(options), options.pop("sample")
    parts = read_parts(file, **options)

    def fit(together: list[Any]) -> tuple[TrawlResults, list[str]]:
        data, remarks = prepare(together, sample, request.is_open and not options["kind"])
        model, reasons = choice.choose(data, request.model, request.basis, request.trawl)
        settings: dict[str, Any] = {
            "lags": request.lags,
            "fixed": request.fix,
            "cov_type": "robust" if robust else None,
        }
        return model.fit(data, request.method, **settings, n_jobs=jobs, progress=progress), remarks + reasons

    if not each:
        results, remarks = fit(parts)
        pooled = [f"The {len(parts):,} series share one set of parameters. --each fits them apart."] * (len(parts) > 1)
        return Fits({None: results}, remarks + pooled)
    fitted, remarks = {}, [in_flags(Dataset(tuple(parts), True, is_pooled=False).describe())]
    for part in parts:
        with warnings.catch_warnings(record=True) as caught:
            try:
                fitted[part.label] = fit([part])[0]
            except (DataError, ModelError) as error:
                warn("It could not be fitted. " + message_of(error), DataWarning)
        for warning in caught:
            warn(f"Series {part.label!r}: " + message_of(warning.message), warning.category)
    if not fitted:
        raise DataError("None of the series could be fitted.")
    if unit := parts[0].clock.unit:
        remarks.append(f"Rates and half-lives count in {unit}. --time-unit sets that.")
    return Fits(fitted, remarks, len(parts) - len(fitted))
