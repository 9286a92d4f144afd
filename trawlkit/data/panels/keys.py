"""Matching the keys of a panel with those of another table."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Ints
from trawlkit.common.errors import DataError, DataWarning, warn
from trawlkit.data.source import listed, quoted


def as_keys(keys: Iterable[Any]) -> pd.Index:
    """Make a flat index of keys as they were typed. A key of several parts is a tuple."""
    return pd.Index(list(keys), tupleize_cols=False, name="series")


def as_text(key: Any) -> str:
    """Write a key as the label of its series."""
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def say_keys(keys: Iterable[Any]) -> str:
    """List some keys for a message."""
    return listed([quoted(as_text(key)) for key in keys], 5)


def require_distinct(keys: pd.Index, where: str) -> None:
    """Raise `DataError` if two keys are written alike."""
    texts = keys.map(as_text)
    if not texts.is_unique:
        raise DataError(f"The key {say_keys(keys[texts.duplicated()][:1])} is repeated in {where}. Give each key once.")


def _plainly(key: Any) -> str:
    """Write a key without what the eye passes over: its case, its spaces, and how its accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", as_text(key)).casefold().split())


def _say_both(first: Any, second: Any) -> str:
    """Name two keys that are alike, with their codes if they would look the same."""
    texts = [as_text(first), as_text(second)]
    look_the_same = len({unicodedata.normalize("NFKC", text) for text in texts}) == 1
    return " and ".join(f"{quoted(text)} ({text!a})" if look_the_same else quoted(text) for text in texts)


def warn_of_alike(keys: Iterable[Any]) -> None:
    """Warn of keys that are most likely one key, typed in two ways. Single letters may well differ by case alone."""
    first_spellings: dict[str, Any] = {}
    pairs = []
    for key in keys:
        plain = _plainly(key)
        if plain in first_spellings and not (len(plain) == 1 and plain.isascii()):
            pairs.append(_say_both(first_spellings[plain], key))
        first_spellings.setdefault(plain, key)
    if pairs:
        warn(
            f"Some keys differ only in case, spaces or the encoding of an accent: {listed(pairs, 3)}. Each counts as "
            "a series of its own. If they are one series, spell them alike.",
            DataWarning,
        )


def places_among(known: pd.Index, wanted: pd.Index) -> Ints:
    """Return the position of each wanted key, or -1. The number 7 is the text "7", as a file's header has it."""
    return np.asarray(known.map(as_text).get_indexer(wanted.map(as_text)), dtype=np.int64)


def matched(known: pd.Index, wanted: pd.Index, where: str) -> Ints:
    """Return the position of each wanted key among the `known` ones, which are those of `where`."""
    require_distinct(known, where)
    places = places_among(known, wanted)
    if not (places < 0).any():
        return places
    lacking = wanted[places < 0]
    advice = "Give every key, spelt alike."
    if as_text(lacking[0]).lstrip("0") in {as_text(key).lstrip("0") for key in known}:
        advice = "Leading zeros were lost from one of them. Read the keys as text, as with dtype=str."
    for key in known:
        if _plainly(key) == _plainly(lacking[0]):
            advice = f"The keys {_say_both(lacking[0], key)} are nearly the same. Spell them alike."
    raise DataError(f"There is no key {say_keys(lacking)} in {where}, whose keys are {say_keys(known)}. {advice}")
