"""Doing one piece of work on each of many series, so that one's failure or warnings never drown the others."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from trawlkit.common.errors import Caution, DataError, DataWarning, ModelError, collecting, warn
from trawlkit.common.messages import Message, message_of
from trawlkit.common.parallel import run_all
from trawlkit.data.panels.keys import as_text, say_keys

#: The warnings of up to so many series fit on a screen.
_MOST_NAMED = 10


class Attempt(NamedTuple):
    """What came of the work on one series, and its warnings, which a worker cannot show."""

    answer: Any
    failure: Message | None
    cautions: list[Caution]


def _attempt(work: Callable[..., Any], *arguments: Any) -> Attempt:
    answer = None
    failure = None
    with collecting() as cautions:
        try:
            answer = work(*arguments)
        except (DataError, ModelError) as error:
            failure = message_of(error)
        except Exception as error:  # a fault in one fit, as in a user's own class, must not cost the others theirs
            failure = Message(f"{type(error).__name__}: {error}")
    return Attempt(answer, failure, list(dict.fromkeys(cautions)))


def attempt_each(
    work: Callable[..., Any],
    tasks: Mapping[Any, tuple[Any, ...]],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> dict[Any, Attempt]:
    """Do some work on each series' arguments, whatever becomes of the others."""
    attempts = run_all(_attempt, [(work, *task) for task in tasks.values()], n_jobs, progress, label)
    return dict(zip(tasks, attempts, strict=True))


def warn_briefly(attempts: Mapping[Any, Attempt], verb: str) -> None:
    """Give each series' warnings or, if many have some, one for all the failures and one for each class of caution."""
    noted = {key: attempt for key, attempt in attempts.items() if attempt.failure or attempt.cautions}
    if len(noted) <= _MOST_NAMED:
        for key, attempt in noted.items():
            failure = [Caution(f"It could not be {verb}. " + attempt.failure, DataWarning)] if attempt.failure else []
            for message, category in [*attempt.cautions, *failure]:
                warn(f"Series {as_text(key)!r}: " + message, category)
        return

    if failures := {key: attempt.failure for key, attempt in noted.items() if attempt.failure}:
        cause = f"{len(failures):,} of {len(attempts):,} series could not be {verb}: {say_keys(failures)}. The first: "
        warn(cause + next(iter(failures.values())), DataWarning)
    counts = Counter(category for attempt in noted.values() for category in {one for _, one in attempt.cautions})
    for key, attempt in noted.items():
        for message, category in attempt.cautions:
            if count := counts.pop(category, 0):
                whose = f"{count:,} series gave a {category.__name__}. The first, of {as_text(key)!r}: "
                warn(whose + message, category)
