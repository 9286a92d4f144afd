"""Tables as a journal would set them: with symbols for the parameters, and no more digits than the errors support."""

import math
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, LaTeX would read these as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
}
_GREEK = "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi|psi|omega"
_SYMBOL = re.compile(rf"(?P<part>(?:\w+\.)*)(?P<letter>{_GREEK}|[A-Za-z])(?:_(?P<index>[A-Za-z]+))?(?:\[(?P<of>.*)\])?")
_INDICES = {"plus": "+", "minus": "-"}
#: An error keeps so many significant digits, and a number that has none so many.
_DIGITS_OF_AN_ERROR = 2
_DIGITS = 4
#: A number that would need more decimals than this is written with an exponent.
_MOST_DECIMALS = 8
_SMALLEST_PVALUE = 0.001


def plain(text: object) -> str:
    """Keep a name on one line, and free of terminal control codes."""
    return "".join(character if character.isprintable() else " " for character in str(text))


def escaped(text: object) -> str:
    """Write text that LaTeX will show as it stands."""
    return "".join(_ESCAPES.get(character, character) for character in plain(text))


def symbol(name: object) -> str:
    """Write the name of a parameter, such as nu_plus or arrivals.beta[price], as a symbol if it has one."""
    found = _SYMBOL.fullmatch(plain(name))
    if found is None:
        return escaped(re.sub(r"(?<=[a-z])_(?=[a-z])", " ", re.sub(r"^(\w+)\.(?=[a-z])", r"\1: ", plain(name))))
    letter = found["letter"] if len(found["letter"]) == 1 else "\\" + found["letter"]
    if index := found["index"]:
        letter += "_{" + _INDICES.get(index, rf"\mathrm{{{index}}}") + "}"
    suffix = ""
    if (of := found["of"]) and re.fullmatch(r"-?\d+", of):
        letter += f"({of})"
    elif of:
        suffix = f" ({escaped(of)})"
    return f"{escaped(found['part'].replace('.', ': '))}${letter}${suffix}"


def rounded(value: float, error: Any = math.nan) -> str:
    """Write a number down to the second significant digit of its standard error, or else to four of its own."""
    if not math.isfinite(value) or value == 0:
        return "" if math.isnan(value) else f"{value:g}"
    has_error = isinstance(error, float) and 0 < error < math.inf
    scale, digits = (error, _DIGITS_OF_AN_ERROR) if has_error else (abs(value), _DIGITS)
    decimals = digits - 1 - int(f"{scale:.{digits - 1}e}".partition("e")[2])
    if abs(decimals) > _MOST_DECIMALS:
        return f"{value:.{max(math.floor(math.log10(abs(value))) + decimals, 0)}e}"
    return f"{round(value, max(decimals, 0)) + 0.0:.{max(decimals, 0)}f}"


def number(text: str) -> str:
    """Set a number, perhaps in brackets, as mathematics, so that it has a true minus sign. Other text is escaped."""
    found = re.fullmatch(r"(\(?)(-?[\d.,]+|-?inf)(?:e([-+]\d+))?(\)?)", text)
    if found is None:
        return escaped(text)
    digits = found[2].replace(",", "{,}").replace("inf", r"\infty")
    power = rf" \times 10^{{{int(found[3])}}}" if found[3] else ""
    return f"${found[1]}{digits}{power}{found[4]}$"


def _cell(column: str, value: Any, error: Any) -> str:
    if not isinstance(value, float) or math.isnan(value):
        return "" if isinstance(value, float) else escaped(value)
    if column == "p-value":
        return f"$<{_SMALLEST_PVALUE}$" if value < _SMALLEST_PVALUE else f"${value:.3f}$"
    return number(f"{value:.2f}" if column in ("z", "t") else rounded(value, error))


def cells(table: pd.DataFrame) -> list[list[str]]:
    """Return a table as rows of LaTeX, headed by its column names. A row is rounded by its ``std err``."""
    rows = [[escaped(name) for name in (table.index.name or "", *table.columns)]]
    for name, row in zip(table.index, table.to_dict("records"), strict=True):
        label = symbol(name) if "std err" in row else escaped(name)
        rows.append([label, *(_cell(column, value, row.get("std err")) for column, value in row.items())])
    return rows


def tabular(columns: str, *sections: list[list[str]]) -> str:
    """Set some rows of LaTeX, with a rule around each section."""
    blocks = ["".join(" & ".join(row) + " \\\\\n" for row in rows) for rows in sections]
    return "\\hline\n".join([f"\\begin{{tabular}}{{{columns}}}\n", *blocks, "\\end{tabular}"])


def comments(notes: Iterable[str]) -> str:
    """Write notes that an author sees in the source, and a reader does not."""
    return "".join(f"% {escaped(note)}\n" for note in notes)
