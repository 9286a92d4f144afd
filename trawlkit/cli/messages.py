"""Errors and warnings as one message each, in the command's own vocabulary."""

import warnings
from typing import Any

import click

from trawlkit.errors import DataError, ModelError
from trawlkit.messages import message_of, shortened


def in_flags(problem: BaseException | str) -> str:
    """Word a message for the command line, on one line that no cell of a file can break or colour."""
    text = shortened(message_of(problem)).in_flags
    return "".join(character if character.isprintable() else " " for character in text)


class Commands(click.Group):
    """A group whose commands report to standard error, with no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        shown = set()

        def show(message: Warning | str, *_: Any) -> None:
            if (text := in_flags(message)) not in shown:
                shown.add(text)
                click.echo(f"Warning: {text}", err=True)

        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            warnings.simplefilter("always", UserWarning)
            try:
                return super().invoke(ctx)
            except (DataError, ModelError) as error:
                raise click.ClickException(in_flags(error)) from None
            except BrokenPipeError:
                raise
            except OSError as error:
                problem = f"{error.filename}: {error.strerror}." if error.filename else str(error)
                raise click.ClickException(in_flags(problem)) from None
            except MemoryError:
                raise click.ClickException("There is not enough memory. Use a shorter file.") from None
