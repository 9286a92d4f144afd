"""The table of a search: each model that was tried, and why it lost."""

import math

import pandas as pd

from trawlkit.common import errors
from trawlkit.estimation.estimate import bic
from trawlkit.selection.trials import Judge, Trial

#: A BIC that is within this of the penalty for the extra parameters shows a likelihood that is no lower.
_NO_LOWER = 1.0


def search_table(trials: list[Trial], best: Trial, leader: Trial, judge: Judge) -> pd.DataFrame:
    """Return a row for each trial, in the order of the search. The `best` may be the `leader` with outlying series."""
    criterion = "bic" if judge.uses_bic else "log_score"
    has_finalists = any(trial.is_finalist for trial in trials)
    rows = []
    for trial in trials:
        numbers = dict.fromkeys(["df", criterion, "delta", "error"], math.nan)
        if trial.fitted is not None:
            numbers["df"] = trial.size
            numbers[criterion] = trial.score
            numbers["delta"] = trial.score - best.score
            numbers["error"] = 0.0 if trial is best else trial.error_of_gap(best)
        if has_finalists:
            numbers["horizon_loss"] = trial.horizon_loss
        labels = {"model": trial.name, "step": trial.step, "method": trial.method}
        outcome = "chosen" if trial is best else _why_it_lost(trial, leader, judge, has_finalists)
        rows.append(labels | numbers | {"seconds": trial.seconds, "outcome": outcome})
    return pd.DataFrame(rows).set_index("model")


def _why_it_lost(trial: Trial, leader: Trial, judge: Judge, has_finalists: bool) -> str:
    if trial is leader:
        return "ranked first, before the outlying series were named"
    if isinstance(trial.failure, TimeoutError):
        return "ran out of time" if trial.seconds else "no time was left to try it"
    if trial.failure is not None:
        return "refused: " + errors.message_of(trial.failure).split(". ")[0].rstrip(".")
    if not math.isfinite(trial.score):
        return "some value is impossible under it, or too unlikely to simulate"
    if trial.is_finalist and not trial.is_best_finalist:
        return "forecasts no better at the horizon"
    if has_finalists and trial.score < leader.score:
        return "ranked below one of the finalists"
    gap = trial.score - leader.score
    margin = trial.margin_over(leader)
    if gap < margin:
        return "no clear difference: within the error of the comparison"
    if not judge.uses_bic:
        return "forecasts worse"
    penalty = bic(0.0, trial.size - leader.size, judge.data.nobs)
    if trial.spurious > leader.spurious:
        return "gains too little, beyond what the approximate likelihood gives it where it is absent"
    if penalty > 0 and gap < penalty + margin + _NO_LOWER:
        return "gains too little for its extra parameters"
    return "has a lower likelihood"
