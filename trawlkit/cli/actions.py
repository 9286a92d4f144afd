"""What the commands do."""

from __future__ import annotations

import io
import json
import math
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

import click
import pandas as pd

from trawlkit.bases.finite import FiniteBasis
from trawlkit.cli import choice
from trawlkit.cli.messages import in_flags
from trawlkit.cli.options import number_or_text
from trawlkit.data.coerce import as_dataset
from trawlkit.data.dataset import Dataset
from trawlkit.data.files.read import read_series
from trawlkit.errors import ModelError
from trawlkit.loading import load_results
from trawlkit.results.atomic import check_target, replacing
from trawlkit.results.comparison import compare as rank
from trawlkit.results.results import TrawlResults
from trawlkit.results.storage import DOCUMENT

_AHEAD = (1, 2, 5, 10)


def check_outputs(file: str | None, *outputs: str | None) -> None:
    """Refuse, before any long work, outputs that cannot be written or that would replace another file in use."""
    targets = [check_target(output) for output in outputs if output]
    if len(set(targets)) < len(targets) or (file and Path(file).resolve() in targets):
        raise click.UsageError("An output would overwrite the input or another output. Give it another name.")


def read_data(file: str, sample: str | None, is_open: bool, **options: Any) -> tuple[Dataset, list[str]]:
    """Read a file or standard input, and say how it was understood. `is_open` if no model was asked for."""
    if file == "-" and sys.stdin.isatty():
        raise click.UsageError("Give a FILE, or pipe data to standard input.")
    given = {name: value for name, value in options.items() if value not in (None, ())}
    if "window" in given:
        given["window"] = tuple(map(number_or_text, given["window"]))
    data = as_dataset(read_series(io.BytesIO(sys.stdin.buffer.read()) if file == "-" else file, **given))
    shown = repr(data.parts[0]) if len(data) == 1 else f"{len(data)} series, the first of them {data.parts[0]!r}"
    if sample is None:
        step, why = choice.choose_step(data) if is_open and "kind" not in given else (None, "")
        return (data, [f"Read {shown}."]) if step is None else (data.sample(step), [f"Read {shown}.", why])
    if not data.is_events:
        raise click.UsageError("--sample is for event paths, and these data are already sampled.")
    return data.sample(number_or_text(sample)), [f"Read {shown}, and sampled it every {sample}."]


def _is_saved(file: str) -> bool:
    if not (Path(file).is_file() and zipfile.is_zipfile(file)):
        return False
    try:
        with zipfile.ZipFile(file) as archive:
            return DOCUMENT in archive.namelist()
    except zipfile.BadZipFile:
        return False


def obtain(file: str, jobs: int, progress: bool | None, **options: Any) -> tuple[TrawlResults, list[str]]:
    """Fit a file of data, or load a saved fit. Also return what was chosen, and why."""
    if _is_saved(file):
        if used := [name for name, value in options.items() if value not in (None, (), {})]:
            raise click.UsageError(f"{file} is a saved fit, so --{used[0].replace('_', '-')} does not apply.")
        results = load_results(file)
        results.warn()
        return results, []
    names = [options.pop(name) for name in ("model", "basis", "trawl")]
    settings = {"method": options.pop("method"), "lags": options.pop("lags"), "fixed": options.pop("fix")}
    data, reading = read_data(file, is_open=not any([*names, *settings.values()]), **options)
    model, reasons = choice.choose(data, *names)
    return model.fit(data, **settings, n_jobs=jobs, progress=progress), reading + reasons


def _print_json(content: Any) -> None:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: finite(own) for name, own in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    click.echo(json.dumps(finite(content), indent=2, allow_nan=False))


def _write_csv(table: pd.DataFrame, output: str | None, reasons: list[str]) -> None:
    if reasons:
        click.echo("\n".join(reasons), err=True)
    if output is None:
        table.to_csv(sys.stdout, lineterminator="\n")
    else:
        with replacing(output) as stream:
            table.to_csv(stream, lineterminator="\n")


def fit(file: str, as_json: bool, robust: bool, report: str | None, save: str | None, **options: Any) -> None:
    """Fit, print and write."""
    check_outputs(file, report, save)
    results, reasons = obtain(file, **options)
    results = results.robust() if robust else results
    if save:
        results.save(save)
    if as_json:
        plain = ("llf", "converged", "aic", "bic", "nobs", "method", "likelihood", "cov_type", "boundary")
        content = {"model": results.model.name, "params": results.params.to_dict(), "bse": results.bse.to_dict()}
        content |= {name: getattr(results, name) for name in plain}
        kind = "events" if results.dataset.is_events else "sampled"
        _print_json(content | {"kind": kind, "time_unit": results.dataset.clock.unit, "reasons": reasons})
    else:
        summary = results.summary()
        summary.notes[:] = map(in_flags, summary.notes)
        click.echo("\n".join([*reasons, "", summary.as_text()]).lstrip("\n"))
    if report:
        results.report(report)


def compare(file: str, as_json: bool, by: str, jobs: int, progress: bool | None, **options: Any) -> None:
    """Fit several models and print their ranking."""
    names = [options.pop(name) for name in ("model", "basis", "trawl")]
    settings = {"method": options.pop("method"), "lags": options.pop("lags")}
    data, reading = read_data(file, is_open=not any([*names, *settings.values()]), **options)
    table = rank(choice.rivals(data, *names), data, by=by, **settings, n_jobs=jobs, progress=progress)
    if as_json:
        _print_json(table.to_dict(orient="index"))
    else:
        click.echo("\n".join([*reading, "", table.to_string(float_format="{:.2f}".format, index_names=False)]))


def smooth(file: str, filtered: bool, output: str | None, **options: Any) -> None:
    """Write the hidden counts, and for a price the efficient price."""
    check_outputs(file, output)
    results, reasons = obtain(file, **options)
    tables = []
    for part in results.dataset:
        hidden = results.model.filter(part) if filtered else results.model.smooth(part)
        columns = {"value": part.to_series()}
        if not results.model.is_stationary:
            price = hidden.efficient_price()
            columns |= {"efficient_price": price["mean"], "efficient_price_std": price["std"]}
        for name, table in (("mean", hidden.mean), ("var", hidden.var)):
            columns |= {f"{name}[{size}]": table[size] for size in table}
        tables.append(pd.DataFrame({name: own.to_numpy() for name, own in columns.items()}, part.index))
    _write_csv(pd.concat(dict(enumerate(tables)), names=["series"]) if len(tables) > 1 else tables[0], output, reasons)


def forecast(
    file: str,
    horizon: tuple[str, ...],
    steps: tuple[float, ...],
    alpha: float,
    pmf: bool,
    output: str | None,
    **options: Any,
) -> None:
    """Write a summary of the predictive laws, or the laws themselves."""
    check_outputs(file, output)
    results, reasons = obtain(file, **options)
    horizons: Any = list(horizon) or None
    if not horizon and not steps and results.dataset.is_events:
        horizons = [results.model.trawl.half_life() * count for count in _AHEAD]
    ahead = results.forecast(horizons, steps=steps or (None if horizons else _AHEAD))
    moments = pd.DataFrame({"mean": ahead.mean, "var": ahead.var, "median": ahead.quantile(0.5)})
    _write_csv(
        ahead.pmf if pmf else pd.concat([moments, ahead.interval(alpha)], axis=1).assign(time=ahead.times),
        output,
        reasons,
    )


def simulate(
    param: dict[str, float],
    duration: float,
    seed: int | None,
    dt: float | None,
    counts: bool,
    output: str | None,
    **names: Any,
) -> None:
    """Write a simulated path."""
    check_outputs(None, output)
    if counts and dt is not None:
        raise click.UsageError("--counts is for event paths. Leave out --dt.")
    basis = names["basis"] or "skellam"
    if basis == "finite":
        sizes = [int(found[1]) for name in param if (found := re.fullmatch(r"nu\[([-+]?\d+)\]", name))]
        if not sizes:
            raise click.UsageError("Give each size's rate, as in --param 'nu[2]=0.1'.")
        basis = FiniteBasis(sizes=sizes)
    model: Any = choice.build(names["model"], basis, names["trawl"] or "exp").with_params(param)
    if unset := [name for name, value in model.params.items() if value is None]:
        raise ModelError(f"{model.name} needs {', '.join(unset)}. Give each as in --param {unset[0]}=0.5.")
    path = model.simulate(duration, seed)
    table = (path if dt is None else path.sample(dt)).to_series().astype(int).to_frame()
    if counts:
        table[[f"count[{size}]" for size in path.counts]] = path.counts.to_numpy()
    if dt is None:  # a last row that repeats the level records when the window closes
        table = pd.concat([table, table.iloc[-1:].set_axis(pd.Index([path.end], name="time"))])
    _write_csv(table, output, [])
