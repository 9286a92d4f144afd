"""Several fits in one table, as papers print them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import pandas as pd

from trawlkit.common.errors import ModelError
from trawlkit.estimation.estimate import Estimate
from trawlkit.results import latex
from trawlkit.results.inference import require_comparable
from trawlkit.results.summary import Summary

#: How the rows under the estimates are written.
_FORMATS = {"Observations": ",.0f", "Log-likelihood": ".2f", "AIC": ".2f", "BIC": ".2f"}


def _error_of(name: str) -> str:
    return f"se({name})"


@attrs.frozen(eq=False, repr=False)
class SideBySide(Summary):
    """A `Summary` whose one table has a column for each fit. It keeps all its digits, as does its CSV."""

    _parameters: list[str]

    def _rows(self) -> tuple[list[list[str]], list[list[str]]]:
        """Return, as text, the estimates with their errors under them; and the measures of fit."""
        (table,) = self.tables
        estimates = []
        for name in self._parameters:
            pairs = list(zip(table.loc[name], table.loc[_error_of(name)], strict=True))
            errors = [error if isinstance(error, str) else latex.rounded(error, error) for _, error in pairs]
            estimates.append([name, *(latex.rounded(value, error) for value, error in pairs)])
            estimates.append(["", *(error and f"({error})" for error in errors)])
        measures = []
        for name, row in table.iloc[len(estimates) :].iterrows():
            texts = ["" if pd.isna(value) else format(value, _FORMATS.get(str(name), "")) for value in row]
            measures.append([str(name), *texts])
        return estimates, measures

    def _rounded(self) -> Summary:
        estimates, measures = self._rows()
        table = pd.DataFrame([*estimates, *measures]).set_index(0).rename_axis(None)
        return Summary(self.title, self.facts, [table.set_axis(self.tables[0].columns, axis=1)], self.notes)

    def as_text(self) -> str:
        return self._rounded().as_text()

    def as_html(self) -> str:
        return self._rounded().as_html()

    def as_latex(self) -> str:
        """Return one ``tabular``, to put in a table with your own caption. The notes become comments."""
        estimates, measures = self._rows()
        head = ["", *map(latex.escaped, self.tables[0].columns)]
        sections = [
            [[latex.symbol(name), *map(latex.number, row)] for name, *row in rows] for rows in (estimates, measures)
        ]
        legend = [f"{name}: {model}" for name, model in self.facts.items()]
        tabular = latex.tabular("l" + "c" * (len(head) - 1), [head], *sections)
        return f"{tabular}\n{latex.comments([*legend, *self.notes])}"


def _column(fit: Estimate) -> dict[str, Any]:
    corrected = fit._corrected()
    column: dict[str, Any] = {}
    for name, error in corrected.bse.items():
        column[name] = corrected.model.params[name]
        reason = "fixed" if name in fit.settings.fixed else "boundary" if name in corrected.boundary else None
        column[_error_of(name)] = reason or error
    return column | dict(zip(_FORMATS, (fit.nobs, fit.llf, fit.aic, fit.bic), strict=True))


def _notes(fits: Mapping[str, Estimate]) -> Iterator[str]:
    yield "Standard errors are in brackets."
    first = next(iter(fits.values()))
    for name, fit in fits.items():
        yield from (f"{name}: {message}" for message, _ in fit.cautions())
        if fit._is_biased:
            doubt = fit._describe_correction()
            yield f"{name}: " + (doubt or "The estimates are corrected for the approximate likelihood.")
        if fit.is_composite:
            yield f"{name}: The likelihood is pairwise, so AIC and BIC stand for CLAIC and CLBIC."
        if fit.llf_error:
            yield f"{name}: The log-likelihood has a Monte Carlo error of {fit.llf_error:.2g}."
        if fit is not first and not _are_comparable(first, fit):
            yield f"{name}: Its likelihood is of other data or of another kind than the first, so they do not compare."


def _are_comparable(first: Estimate, second: Estimate) -> bool:
    try:
        require_comparable(first, second)
    except ModelError:
        return False
    return True


def summary_table(fits: Iterable[Any] | Mapping[Any, Any], title: str = "Estimates") -> Summary:
    """Set several fits side by side, with the standard errors under the estimates.

    Under an approximate likelihood the estimates are the corrected ones. To rank the fits, use `compare`.

    Parameters
    ----------
    fits : list or mapping of results
        A mapping's keys head the columns, which are otherwise numbered. `SeparateFits` is such a mapping.
    title : str

    Returns
    -------
    Summary
        As text, HTML and LaTeX, each error has two significant digits, and its estimate is rounded to match.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel, summary_table
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> path = model.simulate(500, rng=1)
    >>> table = summary_table({"free": model.fit(path), "held": model.fit(path, fixed={"phi": 0.5})})
    >>> table.tables[0].loc["se(phi)", "held"]
    'fixed'
    """
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, Iterable) else [fits]
        fits = {f"({number})": fit for number, fit in enumerate(listed, 1)}
    named = {str(name): fit for name, fit in fits.items()}
    if not fits or len(named) < len(fits) or not all(isinstance(fit, Estimate) for fit in named.values()):
        raise ModelError("summary_table takes the results of one or more fits, in a list or by distinct names.")

    parameters = list(dict.fromkeys(name for fit in named.values() for name in fit.model.params))
    rows = [*(row for name in parameters for row in (name, _error_of(name))), *_FORMATS]
    columns = {name: _column(fit) for name, fit in named.items()}
    cells = {name: [column.get(row, math.nan) for row in rows] for name, column in columns.items()}
    table = pd.DataFrame(cells, rows, dtype=object)
    for label, attribute in (("Likelihood", "likelihood"), ("Standard errors", "cov_type")):
        kinds = [getattr(fit, attribute) for fit in named.values()]
        if len(set(kinds)) > 1:
            table.loc[label] = kinds
    facts = {name: fit.model.name for name, fit in named.items()}
    return SideBySide(title, facts, [table], list(_notes(named)), parameters)
