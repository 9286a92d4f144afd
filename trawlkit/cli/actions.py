"""What the commands do."""

import math
import re
from typing import Any

import attrs
import click
import pandas as pd

from trawlkit.activity.base import product_of
from trawlkit.activity.feedback import Feedback
from trawlkit.activity.shocks import Shocks
from trawlkit.bases.finite import FiniteBasis
from trawlkit.cli.fitting import inputs_of, is_saved, obtain, prepare, read_parts
from trawlkit.cli.messages import in_flags
from trawlkit.cli.output import check_outputs, print_json, write_csv
from trawlkit.cli.panels import source_of
from trawlkit.cli.request import BASES, PROCESSES, TRAWLS, Request, take
from trawlkit.common.errors import ModelError
from trawlkit.results.comparison import compare as rank
from trawlkit.results.panels.results import PanelResults
from trawlkit.results.panels.separate import SeparateFits
from trawlkit.results.results import TrawlResults
from trawlkit.results.tables import hidden_count_table
from trawlkit.selection.quick import rivals


def _as_json(results: TrawlResults) -> dict[str, Any]:
    data = results.dataset
    plain = "llf", "llf_error", "converged", "aic", "bic", "nobs", "method", "likelihood", "cov_type", "boundary"
    return {
        "model": results.model.name,
        "params": results.params.to_dict(),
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
    parts, frames = read_parts(source_of(file), request.covariate, **options)
    data, remarks = prepare(parts, sample, request.is_open and not options["kind"])
    chosen = rivals(
        data,
        PROCESSES.get(request.model),
        [BASES[name] for name in request.basis],
        [TRAWLS[name] for name in request.trawl],
    )
    models = [attrs.evolve(model, **request.activities(frames)) for model in chosen]
    table = rank(
        models,
        data,
        by=by,
        method=request.method,
        lags=request.lags,
        rng=request.seed,
        precision=request.precision,
        n_jobs=jobs,
        progress=progress,
    )
    if as_json:
        click.echo("\n".join(remarks), err=True)
        print_json(table.to_dict(orient="index"))
    else:
        click.echo("\n".join([*remarks, "", table.to_string(float_format="{:.2f}".format, index_names=False)]))


def smooth(file: str, filtered: bool, output: str | None, **options: Any) -> None:
    """Write the hidden counts, and for a price the efficient price."""
    check_outputs(inputs_of(file, options), [output])
    fitted = obtain(file, **options)
    write_csv(hidden_count_table(fitted.results, filtered), output, fitted.remarks)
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
    basis = BASES[names["basis"] or "skellam"]
    if not basis.has_sizes:
        sizes = [int(found[1]) for name in param if (found := re.fullmatch(r"nu\[([-+]?\d+)\]", name))]
        if not sizes:
            raise click.UsageError("Give each size's rate, as in --param 'nu[2]=0.1'.")
        basis = FiniteBasis(sizes=sizes)
    arrivals = product_of([factor for factor, is_wanted in ((Feedback(), feedback), (Shocks(), shocks)) if is_wanted])
    if arrivals and dt is None:
        raise click.UsageError("--feedback and --shocks act from one snapshot to the next. Give the step as --dt.")
    model: Any = PROCESSES[names["model"] or "trawl"](basis, TRAWLS[names["trawl"] or "exp"], arrivals=arrivals)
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
