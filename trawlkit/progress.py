"""Progress bars that show in terminals and notebooks, and stay out of pipes."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Seconds before an automatic bar appears, so that quick work shows none.
DELAY = 1.0


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(label: str, total: int | None, progress: bool | None) -> Iterator[Callable[[], object]]:
    """Give a function to call after each step. `progress` forces the bar on or off; None is automatic."""
    if not (_is_watched() if progress is None else progress):
        yield lambda: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets a text bar, and need not be told
        from tqdm.auto import tqdm

    with tqdm(desc=label, total=total, delay=0 if progress else DELAY, leave=False) as bar:
        yield bar.update
