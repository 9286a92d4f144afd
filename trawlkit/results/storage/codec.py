"""Models and data as JSON and plain arrays, for saved files."""

import datetime
import decimal
import uuid
import zoneinfo
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import Parametric
from trawlkit.data.events import EventPath
from trawlkit.data.hidden_events import HiddenEvents
from trawlkit.data.levels import read_levels
from trawlkit.data.panels.cells import Headings
from trawlkit.data.panels.keys import as_keys
from trawlkit.data.panels.panel import Panel
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.source import Source
from trawlkit.data.time.spacing import named_spacing
from trawlkit.data.time.timebase import Timebase

#: Stores an array and returns its key; and the reverse.
Put = Callable[[Array], str]
Get = Callable[[str], Array]


#: Keys that are saved as text, by the name of their kind: the class, how to write one, and how to read it.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "clock": (datetime.time, str, datetime.time.fromisoformat),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


class MissingClassError(ModelError):
    """A saved model has a part whose class was not passed in."""


def class_key(cls: type) -> str:
    """Name a class in a file, keeping a user's apart from a built-in of the same name."""
    return cls.__name__ if cls.__module__.startswith("trawlkit.") else f"user:{cls.__name__}"


def encode_value(value: Any, put: Put) -> Any:
    """Encode a model, a part of one, or an argument of such a part."""
    if isinstance(value, Parametric):
        arguments = {name: encode_value(item, put) for name, item in value.arguments().items()}
        return {"class": class_key(type(value)), "arguments": arguments}
    if isinstance(value, pd.DataFrame):
        table = {"index": _encode_labels(value.index, put), "columns": list(value.columns)}
        return {"frame": table | {"values": put(value.to_numpy(float))}}
    if isinstance(value, Mapping):
        return {"mapping": [[encode_value(part, put) for part in item] for item in value.items()]}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [encode_value(item, put) for item in value]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": put(value)}
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, datetime.datetime | datetime.timedelta):
        return {"time": _encode_labels(_index_of(value), put)}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [encode_value(value.left, put), encode_value(value.right, put), value.closed]}
    for kind, (cls, as_text, _) in _AS_TEXT.items():
        if isinstance(value, cls):
            return {kind: as_text(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise ModelError(f"Cannot save the field value or key {value!r}. Use numbers, text, dates, arrays and tuples.")


def decode_value(encoded: Any, get: Get, classes: Mapping[str, type]) -> Any:
    """Invert `encode_value`. Only the `classes` given are ever called."""
    if not isinstance(encoded, dict):
        return encoded
    if "class" in encoded:
        if (cls := classes.get(encoded["class"])) is None:
            name = encoded["class"].removeprefix("user:")
            raise MissingClassError(
                f"The file's model uses the class {name!r}, which is not built in. Loading never imports anything, "
                "so pass that class in, with load_results(file, classes=[...])."
            )
        return cls(**{name: decode_value(item, get, classes) for name, item in encoded["arguments"].items()})
    ((kind, content),) = encoded.items()
    if kind == "array":
        return get(content)
    if kind == "time":
        return _decode_labels(content, get)[0]
    if kind == "period":
        return pd.Period(ordinal=content[0], freq=content[1])
    if kind == "interval":
        return pd.Interval(*(decode_value(item, get, classes) for item in content))
    if kind in _AS_TEXT:
        return _AS_TEXT[kind][2](content)
    if kind == "frame":
        return pd.DataFrame(get(content["values"]), _decode_labels(content["index"], get), content["columns"])
    if kind == "mapping":
        return {decode_value(key, get, classes): decode_value(item, get, classes) for key, item in content}
    return {"tuple": tuple, "list": list}[kind](decode_value(item, get, classes) for item in content)


def _index_of(label: Any) -> pd.Index:
    """Put one label in an index. Given a list, pandas 2 would count in nanoseconds, which reach back only to 1677."""
    if isinstance(label, datetime.datetime):
        stamp = pd.Timestamp(label)
        instants = pd.DatetimeIndex(np.array([stamp.to_datetime64()]))
        return instants.tz_localize("UTC").tz_convert(stamp.tz) if stamp.tz else instants
    return pd.Index([label])


def _encode_labels(labels: pd.Index, put: Put) -> dict[str, Any]:
    zone: Any = getattr(labels, "tz", None)
    if zone is None:
        return {"array": put(labels.to_numpy()), "zone": None}
    # zoneinfo, pytz and dateutil each keep the zone's name somewhere else. Others become an offset.
    file = getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or (None if file.startswith("/") else file)
    return {"array": put(labels.tz_convert(None).to_numpy()), "zone": name or labels[0].utcoffset().total_seconds()}


def _decode_labels(encoded: dict[str, Any], get: Get) -> pd.Index:
    labels = pd.Index(get(encoded["array"]), name="time")
    zone = encoded["zone"]
    if zone is None:
        return labels
    is_named = isinstance(zone, str)
    timezone = zoneinfo.ZoneInfo(zone) if is_named else datetime.timezone(datetime.timedelta(seconds=zone))
    return labels.tz_localize("UTC").tz_convert(timezone)


def encode_source(source: Source | None) -> dict[str, Any] | None:
    """Encode how some data were read."""
    return source and attrs.asdict(source, filter=lambda field, _: field.name != "lines")  # type: ignore[return-value]


def encode_series(series: Any, put: Put) -> dict[str, Any]:
    """Encode an event path or a sampled series."""
    timebase = series.timebase
    encoded = {
        "times": put(series.times),
        "values": put(series.values),
        "tick": None if series.tick is None else float(series.tick),
        "unit": timebase.unit,
        "unit_seconds": timebase.seconds,
        "origin": None if timebase.origin is None else _encode_labels(_index_of(timebase.origin), put),
        "labels": None if series.labels is None else _encode_labels(series.labels, put),
        "source_rows": None if series.source_rows is None else put(series.source_rows),
        "source": encode_source(series.source),
        "label": series.label,
    }
    if isinstance(series, SampledSeries):
        return encoded | {"kind": "sampled", "dt": series.dt, "steps": put(series.steps), "calendar": series.calendar}
    truth = series.truth and [put(series.truth.sizes), put(series.truth.initial), put(series.truth.causes)]
    if truth and series.truth.births is not None:
        truth.append(put(series.truth.births))
    return encoded | {"kind": "events", "end": series.end, "truth": truth, "is_intervals": series.has_lifetimes}


def decode_series(encoded: dict[str, Any], get: Get) -> Any:
    """Invert `encode_series`, through the checks that new data pass."""
    times = get(encoded["times"])
    values = get(encoded["values"])
    origin = encoded["origin"] and _decode_labels(encoded["origin"], get).tolist()[0]
    labels = encoded["labels"] and _decode_labels(encoded["labels"], get)
    timebase = Timebase(encoded["unit"], origin, float(encoded["unit_seconds"]))
    lengths = {len(times), len(values), len(times if labels is None else labels)}
    series: Any
    if encoded["kind"] == "sampled":
        steps = get(encoded["steps"]).astype(float)
        series = SampledSeries(values, encoded["dt"]).replace(times=times.astype(float), steps=steps)
        if calendar := encoded["calendar"]:
            named_spacing(calendar)
            series = series.replace(calendar=calendar)
        lengths |= {len(steps), int(np.sum(np.diff(steps) > 0)) + 1}
    else:
        truth = encoded["truth"] and HiddenEvents(*map(get, encoded["truth"]), is_observed=encoded["is_intervals"])
        series = EventPath(times, values, encoded["end"]).replace(truth=truth)
        lengths |= {len(series), len(truth.causes) + 1 if truth else len(series)}
        if truth and truth.births is not None and not truth.has_sound_births(series.jumps):
            raise ValueError("its departures do not match its arrivals")
    if len(lengths) > 1:
        raise ValueError("its arrays differ in length")
    return series.replace(
        timebase=timebase,
        labels=labels,
        tick=encoded["tick"],
        source_rows=encoded["source_rows"] and get(encoded["source_rows"]),
        source=encoded["source"] and Source(**encoded["source"]),
        label=encoded["label"],
    )


def encode_panel(panel: Panel, put: Put) -> dict[str, Any]:
    """Encode a panel, apart from its grid."""
    return {
        "keys": [encode_value(key, put) for key in panel],
        "starts": put(panel.starts),
        "offsets": put(panel.offsets),
        "counts": put(panel.counts),
        "exposure": None if panel.exposure is None else put(panel.exposure),
        "covariates": {name: put(column) for name, column in panel.covariates.items()},
        "headings": list(panel.headings),
        "source": encode_source(panel.source),
    }


def decode_panel(encoded: dict[str, Any], grid: SampledSeries, get: Get) -> Panel:
    """Invert `encode_panel`. Compiled code trusts a panel's layout, so that is checked."""
    key_names, *other_names = encoded["headings"]
    panel = Panel(
        labels=as_keys(decode_value(key, get, {}) for key in encoded["keys"]),
        grid=grid,
        starts=get(encoded["starts"]).astype(np.int64),
        offsets=get(encoded["offsets"]).astype(np.int64),
        counts=read_levels(get(encoded["counts"]), None, allow_missing=True),
        exposure=encoded["exposure"] and get(encoded["exposure"]).astype(float),
        covariates={name: get(key).astype(float) for name, key in encoded["covariates"].items()},
        headings=Headings(tuple(key_names), *other_names),
        source=encoded["source"] and Source(**encoded["source"]),
    )
    by_row = [panel.counts, *panel.covariates.values(), *([] if panel.exposure is None else [panel.exposure])]
    has_sound_shapes = panel.starts.shape == panel.lengths.shape == (len(panel),) and panel.offsets[0] == 0
    if not has_sound_shapes or any(column.shape != (panel.offsets[-1],) for column in by_row):
        raise ValueError("its arrays differ in length")
    if panel.lengths.min() < 1 or panel.starts.min() < 0 or panel.ends.max() > len(grid) or (panel.counts < 0).any():
        raise ValueError("its panel is not sound")
    return panel
