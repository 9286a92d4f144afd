"""Errors and warnings as one message each, in the command's own vocabulary."""

from __future__ import annotations

import re
import warnings
from typing import Any

import click

from trawlkit.errors import DataError, ModelError
from trawlkit.messages import Message, message_of

_OPTIONS = (
    "time|value|tick|ties|time_unit|kind|split|start|end|size|window|time_format|timezone|sep|decimal|encoding|header"
    "|sheet|blank_rows|method|lags"
)
_PHRASES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "newest_first=True": "--newest-first",
    "path.sample(dt)": "--sample STEP",
    "results.robust()": "--robust",
    "results.bootstrap()": "the library's results.bootstrap()",
    "use FleetingPriceModel": "use --model fleeting",
    "FiniteBasis(),": "--basis finite,",
    "Skellam() or FiniteBasis()": "--basis skellam or --basis finite",
    "pass the days as a list or ": "",
}


def in_flags(message: str) -> str:
    """Rewrite a library message's arguments as the flags that set them."""
    if isinstance(message, Message) and message.in_flags != message:
        return message.in_flags
    for phrase, flag in _PHRASES.items():
        message = message.replace(phrase, flag)

    def flag_for(match: re.Match[str]) -> str:
        argument = match[2] or ""
        bare = re.fullmatch(r'"[\w/]+"', argument)
        return f"--{match[1].replace('_', '-')} {argument.strip(chr(34)) if bare else argument}".rstrip()

    return re.sub(rf"""(?<![\w(])({_OPTIONS})=("[^"]*"|'[^']*'|[-\d.]*\d)?""", flag_for, message)


class Commands(click.Group):
    """A group whose commands report to standard error, with no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        shown = set()

        def show(message: Warning | str, *_: Any) -> None:
            if (text := in_flags(message_of(message))) not in shown:
                shown.add(text)
                click.echo(f"Warning: {text}", err=True)

        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            warnings.simplefilter("always", UserWarning)
            try:
                return super().invoke(ctx)
            except (DataError, ModelError) as error:
                raise click.ClickException(in_flags(message_of(error))) from None
            except BrokenPipeError:
                raise
            except OSError as error:
                raise click.ClickException(
                    f"{error.filename}: {error.strerror}." if error.filename else str(error)
                ) from None
            except MemoryError:
                raise click.ClickException("There is not enough memory. Use a shorter file, or --split.") from None
