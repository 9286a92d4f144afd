"""Errors and warnings as one message each, in the command's own vocabulary."""

import copy
import io
import sys
from typing import Any

import click

from trawlkit.common.errors import Caution, DataError, ModelError, listening, message_of, shortened


def in_flags(problem: BaseException | str) -> str:
    """Word a message for the command line, on one line that no cell of a file can break or colour."""
    text = shortened(message_of(problem)).in_flags
    return "".join(character if character.isprintable() else " " for character in text)


class Command(click.Command):
    """A command that refuses two values for one option, where click would keep the last in silence."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        single = [option for option in self.params if isinstance(option, click.Option) and not option.multiple]
        collecting = click.Command(None, params=[_collecting(option) for option in self.params])
        given = collecting.make_parser(ctx).parse_args(list(args))[0]
        for option in single:
            if len(set(given.get(str(option.name), ()))) > 1:
                names = "/".join([option.opts[0], *option.secondary_opts])
                raise click.UsageError(f"{names} is given more than once, and takes one value. Give it once.", ctx)
        return super().parse_args(ctx, args)


def _collecting(parameter: click.Parameter) -> click.Parameter:
    """Copy an option, so that it keeps every value that it is given."""
    changed = copy.copy(parameter)
    changed.multiple = isinstance(parameter, click.Option)
    return changed


class Commands(click.Group):
    """A group whose commands report to standard error, with no traceback."""

    command_class = Command

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")  # a summary may name a key that the terminal cannot show
        shown = set()

        def show(caution: Caution) -> None:
            if (text := in_flags(caution.message)) not in shown:
                shown.add(text)
                click.echo(f"Warning: {text}", err=True)

        with listening(show):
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
                raise click.ClickException(
                    "There is not enough memory for these data under this model. Use fewer rows, a shorter horizon or "
                    "a simpler model."
                ) from None
