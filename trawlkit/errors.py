"""The exceptions and warnings that trawlkit raises."""

import sys
import warnings
from types import FrameType


class DataError(ValueError):
    """The data are malformed, or cannot have come from the model."""


class ModelError(ValueError):
    """The model, or what was asked of it, is not valid."""


class LimitError(ModelError):
    """An exact answer would take more memory or work than a documented limit allows."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it reached an ordinary maximum."""


class BoundaryWarning(ConvergenceWarning):
    """An estimate ran to the edge of its range, or the data do not determine it."""


class DataWarning(UserWarning):
    """The data are valid, but look unsuited to what was asked."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("trawlkit."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
