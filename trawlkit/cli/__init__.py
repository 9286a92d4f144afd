"""The ``trawlkit`` command. The library is imported only once a command runs, so ``--help`` is quick."""

from trawlkit.cli.commands import main

__all__ = ["main"]
