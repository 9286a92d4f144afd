"""Tables of results, and their text, HTML, LaTeX and CSV forms."""

import csv
import html
import io
import itertools
import math
import textwrap
from typing import Any

import attrs
import pandas as pd

from trawlkit.results import latex
from trawlkit.results.latex import plain

_WIDTH = 88
_COLUMN_WIDTH = 14
_ON_TOP = ("File:", "Columns:", "Rows used:", "Span:")
_SMALLEST_PVALUE = 1e-16


def show_pvalue(pvalue: float) -> str:
    """Write a p-value, as a bound where it is smaller than any approximation to a null law can support."""
    return f"<{_SMALLEST_PVALUE:g}" if pvalue < _SMALLEST_PVALUE else f"{pvalue:.6g}"


def _with_bounds(table: pd.DataFrame) -> pd.DataFrame:
    """Replace a table's tiny p-values by their bound."""
    if "p-value" not in table:
        return table
    return table.assign(**{"p-value": [show_pvalue(p) if p < _SMALLEST_PVALUE else p for p in table["p-value"]]})


def _html(text: object) -> str:
    # Notebooks read dollars as mathematics, unless an element splits them.
    return html.escape(plain(text)).replace("$", "<span>$</span>")


def as_spreadsheet_text(cell: object) -> str:
    """Stop a spreadsheet from running a name as a formula."""
    text = str(cell)
    try:
        float(text)
    except ValueError:
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return text


def _spreadsheet(cell: object) -> object:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else cell
    return as_spreadsheet_text(plain(cell))


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """Return a table as rows of text, headed by its column names."""

    def show(value: object) -> str:
        if not isinstance(value, float):
            return plain(value)
        return "" if math.isnan(value) else f"{value:.6g}"

    table = _with_bounds(table)
    body = [[plain(name), *map(show, row)] for name, row in zip(table.index, table.to_numpy(object), strict=True)]
    return [[plain(table.index.name or ""), *map(plain, table.columns)], *body]


def _column_widths(rows: list[list[str]]) -> list[int]:
    """Return the room that each column of a table needs as text, beginning with the names of its rows."""
    names, *columns = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [names, *(max(_COLUMN_WIDTH, 1 + longest) for longest in columns)]


def table_as_html(table: pd.DataFrame) -> str:
    """Return a table as a fragment of HTML."""
    head, *body = ([_html(cell) for cell in row] for row in _cells(table))
    rows = "".join(f"<tr><th>{row[0]}</th><td>{'</td><td>'.join(row[1:])}</td></tr>" for row in body)
    return f"<table><thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead><tbody>{rows}</tbody></table>"


@attrs.frozen(eq=False, repr=False)
class Summary:
    """A fit's facts, tables and notes. It prints as text, and shows as HTML in notebooks.

    Attributes
    ----------
    title : str
    facts : dict
        What was fitted to what, and how well.
    tables : list of DataFrame
        The parameters, the derived quantities and the residual tests, at full precision.
    notes : list of str

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> results = model.fit(model.simulate(500, rng=1))
    >>> results.summary().facts["Method"]
    'em'
    """

    title: str
    facts: dict[str, str]
    tables: list[pd.DataFrame]
    notes: list[str]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return the summary as plain text."""
        facts = [(f"{plain(name)}:", plain(value)) for name, value in self.facts.items()]
        # Facts too long for half a line go on top, one to a line.
        wide = [fact for fact in facts if len(fact[1]) > 32 or fact[0] in _ON_TOP]
        facts = [fact for fact in facts if fact not in wide]
        half = (len(facts) + 1) // 2
        left, right = (
            [f"{a:<{max(len(a) for a, _ in column) + 1}}{b}" for a, b in column]
            for column in (facts[:half], facts[half:])
        )
        indent = max(map(len, left), default=0) + 3
        lines = [(a.ljust(indent) + b).rstrip() for a, b in itertools.zip_longest(left, right, fillvalue="")]
        tables = [_cells(table) for table in self.tables]
        width = max([_WIDTH, *map(len, lines), *(sum(_column_widths(rows)) for rows in tables)])
        lines = [
            plain(self.title).center(width).rstrip(),
            "=" * width,
            *(f"{a:<{max(len(a) for a, _ in wide) + 1}}{b}" for a, b in wide),
            *lines,
        ]
        for rows in tables:
            widths = _column_widths(rows)[1:]
            first = width - sum(widths)
            head, *body = [(row[0].ljust(first) + "".join(map(str.rjust, row[1:], widths))).rstrip() for row in rows]
            lines += ["=" * width, head, "-" * width, *body]
        notes = [textwrap.fill(plain(note), width, initial_indent="* ", subsequent_indent="  ") for note in self.notes]
        return "\n".join([*lines, "=" * width, *notes])

    def as_html(self) -> str:
        """Return the summary as a fragment of HTML."""
        facts = "".join(f"<tr><th>{_html(name)}</th><td>{_html(value)}</td></tr>" for name, value in self.facts.items())
        parts = [f"<h3>{_html(self.title)}</h3>", f'<table class="facts">{facts}</table>']
        parts += map(table_as_html, self.tables)
        parts += [f'<p class="note">{_html(note)}</p>' for note in self.notes]
        return "\n".join(['<div class="trawlkit-summary">', *parts, "</div>"])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs no packages. The notes are for its author, and become comments."""
        parts = [f"\\textbf{{{latex.escaped(self.title)}}}"]
        facts = [[latex.escaped(name), latex.number(str(value))] for name, value in self.facts.items()]
        parts.append(latex.tabular("ll", facts))
        for table in self.tables:
            head, *body = latex.cells(table)
            parts.append(latex.tabular("l" + "r" * (len(head) - 1), [head], body))
        return "\\begin{center}\n" + "\n\n\\medskip\n".join(parts) + "\n\\end{center}\n" + latex.comments(self.notes)

    def as_csv(self) -> str:
        """Return the summary as CSV, with the tables at full precision and blank lines between them."""
        rows: list[list[Any]] = [[self.title], *([name, value] for name, value in self.facts.items())]
        for table in map(_with_bounds, self.tables):
            rows += [[], [table.index.name, *table.columns]]
            rows += [[name, *row] for name, row in zip(table.index, table.to_numpy(object).tolist(), strict=True)]
        rows += [[], *([note] for note in self.notes)]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_spreadsheet, row) for row in rows)
        return text.getvalue()
