"""Saved results: a ZIP archive of one JSON document and NumPy arrays. It has no pickle, so reading it runs no code."""

import datetime
import decimal
import json
import math
import tokenize
import uuid
import zipfile
import zlib
import zoneinfo
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.base import Activity
from trawlkit.activity.curves import Anchored, Trend
from trawlkit.activity.stateful import has_shocks
from trawlkit.common.arrays import Array
from trawlkit.common.atomic import FilePath, replacing
from trawlkit.common.errors import DataError, Message, ModelError
from trawlkit.common.newton import Information
from trawlkit.common.parameters import Parametric, Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath, HiddenEvents
from trawlkit.data.files.contents import too_large
from trawlkit.data.panels.assembly import Headings
from trawlkit.data.panels.dataset import PanelData, PanelMember
from trawlkit.data.panels.keys import as_keys
from trawlkit.data.panels.panel import Panel
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import read_levels
from trawlkit.data.source import Source
from trawlkit.data.time.spacing import named_spacing
from trawlkit.data.time.timebase import Timebase
from trawlkit.estimation.correction import Correction
from trawlkit.estimation.estimate import Estimate, Settings
from trawlkit.estimation.sandwich import RobustCovariance
from trawlkit.joint_process import JointProcess
from trawlkit.version import __version__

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
            advice = Message(
                "pass that class in, with load_results(file, classes=[...]).",
                f"name it, as in --basis MODULE:{name}, or with --trawl, --arrivals or --clock.",
            )
            cause = f"The file's model uses the class {name!r}, which is not built in. Loading never imports anything, "
            raise MissingClassError(cause + "so " + advice)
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


FORMAT = "trawlkit-results"
VERSION = 4
DOCUMENT = "results.json"
_EARLIER_FILTER = (
    "This fit was made by release 0.3.0, whose filter was rougher under shocks. Its forecasts use today's. For "
    "intervals and tests, fit it again, with results.model.fit(results.data)."
)
_OF_THE_LIKELIHOOD = ("likelihood", "computes", "accuracy", "is_maximum", "llf", "llf_error")
_PLAIN_FIELDS = (*_OF_THE_LIKELIHOOD, "is_debiased", "converged", "boundary", "notes", "choices")


class _RefusalError(DataError):
    """A file that is sound, as far as is known, but cannot be read here."""


def _write(file: FilePath, encode: Callable[[Put], dict[str, Any]]) -> None:
    """Write a document atomically, with the arrays that it puts aside."""
    arrays: dict[str, Array] = {}

    def put(array: Array) -> str:
        key = f"{len(arrays)}.npy"
        arrays[key] = array
        return key

    document = {"format": FORMAT, "version": VERSION, "written_by": __version__} | encode(put)
    with replacing(file) as stream, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(DOCUMENT, json.dumps(document, indent=1))
        for key, array in arrays.items():
            with archive.open(key, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def save(fit: Estimate, file: FilePath) -> None:
    """Write these results and their data to `file`, atomically. `load_results` reads them back."""
    _write(file, lambda put: _encode_fit(fit, put))


def _encode_fit(fit: Estimate, put: Put) -> dict[str, Any]:
    """Describe one fit."""
    data = fit.dataset
    panel = data.panel if isinstance(data, PanelData) else None
    robust = fit.robust_covariance
    correction = fit._correction if fit.carried_from and fit._needs_simulations else fit.correction
    return {
        "correction": encode_value(attrs.asdict(correction), put) if isinstance(correction, Correction) else None,
        "model": encode_value(fit.model, put),
        "settings": attrs.asdict(fit.settings),
        **{name: getattr(fit, name) for name in _PLAIN_FIELDS},
        "history": put(fit.history),
        "information": fit.information
        and {"matrix": put(fit.information.matrix), "flatness": fit.information.flatness},
        "score_variance": None if fit.score_variance is None else put(fit.score_variance),
        "position_noise": None if fit.position_noise is None else put(fit.position_noise),
        "robust_covariance": robust and attrs.asdict(robust, recurse=False) | {"matrix": put(robust.matrix)},
        "search": None if fit.search is None else fit.search.to_dict("split"),
        "data": [encode_series(part, put) for part in (data if panel is None else [panel.grid])],
        "data_is_list": data.is_list,
        "panel": None if panel is None else encode_panel(panel, put),
        "member": {"chosen": put(np.array(data.chosen)), "place": data.place}
        if isinstance(data, PanelMember)
        else None,
    }


def _encode_panel(panel: Panel | None, put: Put) -> dict[str, Any] | None:
    """Describe a panel with its grid."""
    return None if panel is None else {"grid": encode_series(panel.grid, put), "panel": encode_panel(panel, put)}


class Separate(NamedTuple):
    """What a file of separate fits holds."""

    fits: dict[Any, Estimate]
    failures: dict[Any, str]
    panel: Panel | None


def save_separate(separate: Separate, file: FilePath) -> None:
    """Write a fit for each of some keys."""

    def encode(put: Put) -> dict[str, Any]:
        fits = [[encode_value(key, put), _encode_fit(fit, put)] for key, fit in separate.fits.items()]
        failures = [[encode_value(key, put), str(reason)] for key, reason in separate.failures.items()]
        return {"fits": fits, "failures": failures, "of_panel": _encode_panel(separate.panel, put)}

    _write(file, encode)


def load(file: FilePath, classes: Mapping[str, type], max_bytes: float) -> Estimate | Separate:
    """Read a file, building models only from `classes`."""
    with open(Path(file).expanduser(), "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                _require_size(archive, file, max_bytes)
                return _read(archive, classes, file)
        except (MissingClassError, _RefusalError):
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            SyntaxError,
            tokenize.TokenError,
            EOFError,
            OSError,
            RuntimeError,
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            ArithmeticError,
        ) as error:
            raise DataError(
                f"{file} is damaged, or was not written by results.save ({error}). Restore it, or fit again."
            ) from None


def _require_size(archive: zipfile.ZipFile, file: FilePath, max_bytes: float) -> None:
    """Go by the sizes that the archive declares, beyond which `zipfile` never reads."""
    # Parsed JSON takes many times the memory of its text.
    size = sum(member.file_size * (20 if member.filename == DOCUMENT else 1) for member in archive.infolist())
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise ValueError("it is compressed in another way")
    if size > max_bytes:
        raise _RefusalError(f"{file}: " + too_large(size, max_bytes))


def _read_array(archive: zipfile.ZipFile, key: str) -> Array:
    """Read an array, having checked that the member holds as many elements as its header claims."""
    with archive.open(key) as member:
        is_first_version = np.lib.format.read_magic(member) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if not dtype.itemsize or math.prod(shape) * dtype.itemsize != archive.getinfo(key).file_size - member.tell():
            raise ValueError(f"{key} does not hold the {math.prod(shape):,} elements that it claims")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _migrated(document: dict[str, Any]) -> dict[str, Any]:
    """Bring a document of an older version up to date."""
    if document["version"] == 1:
        document |= {"robust_covariance": None, "llf_error": 0.0, "position_noise": None}
        document["data"] = [{"source_rows": None, "source": None, "label": None} | part for part in document["data"]]
    if document["version"] <= 2:
        document["data"] = [{"calendar": None, "is_intervals": False} | part for part in document["data"]]
        document["is_debiased"] = False
        document["settings"].pop("is_rough", None)  # such a fit is not `converged`, and its notes say why
        if document["position_noise"] is not None:
            document["likelihood"] = document["likelihood"].replace("exact", "simulated")
        document["accuracy"] = "exact" if document["position_noise"] is None else "simulated"
        document["computes"] = _computes(document["likelihood"])
    return {"choices": (), "search": None, "panel": None, "member": None, "correction": None} | document


def _computes(likelihood: str) -> str:
    """Read what an engine computed off the words that an older version saved."""
    if likelihood.startswith("complete-data"):
        return "lifetimes" if likelihood.endswith("lifetimes") else "counts"
    return "composite" if likelihood.startswith("pairwise") else "full"


def _without_fitted_origin(factor: Activity, data: Dataset) -> Activity:
    """Version 2 did not tell an origin that was given from one that a fit had set, at the start of its data."""
    if not isinstance(factor, Trend) or factor.origin is None:
        return factor
    fresh = Trend(factor.slope).anchored(data)
    return fresh if math.isclose(fresh.origin, factor.origin, rel_tol=1e-14) else factor


def _anchored(factor: Activity, data: Dataset) -> Activity:
    """Give a curve what it knows of the calendar, and its origin and unit if the file is too old to hold them."""
    if not isinstance(factor, Anchored):
        return factor
    try:
        return factor.anchored(data)
    except DataError:  # version 2 could apply a fit to data that its curves do not line up with
        return factor


def _placed_on(data: Dataset, model: Any) -> Any:
    """Tell a model how its data count time."""
    if isinstance(model, JointProcess):
        return model.counting_in(data.time_scale)
    return attrs.evolve(model, time_scale=data.time_scale).with_factors(lambda _, factor: _anchored(factor, data))


def _read(archive: zipfile.ZipFile, classes: Mapping[str, type], file: FilePath) -> Estimate | Separate:
    unread = set(archive.namelist())

    def get(key: str) -> Array:
        unread.remove(key)  # an array that was named many times over could fill any memory
        return _read_array(archive, key)

    with archive.open(DOCUMENT) as member:
        document = json.loads(member.read(archive.getinfo(DOCUMENT).file_size + 1))
    if document["format"] != FORMAT or document["version"] < 1:
        raise ValueError("its format is unknown")
    if document["version"] > VERSION:
        raise _RefusalError(
            f"{file} has format version {document['version']}, newer than the version {VERSION} that trawlkit "
            f"{__version__} reads. Upgrade trawlkit."
        )
    if "fits" not in document:
        return Estimate(**_fields(_migrated(document), get, classes))
    fits = {
        decode_value(key, get, {}): Estimate(**_fields(_migrated(document | fit), get, classes))
        for key, fit in document["fits"]
    }
    failures = {decode_value(key, get, {}): str(reason) for key, reason in document["failures"]}
    of_panel = document["of_panel"]
    panel = of_panel and decode_panel(of_panel["panel"], decode_series(of_panel["grid"], get), get)
    return Separate(fits, failures, panel)


def _fields(document: dict[str, Any], get: Get, classes: Mapping[str, type]) -> dict[str, Any]:
    model = decode_value(document["model"], get, classes)
    settings = Settings(**document["settings"])
    model._require_values()
    encoded = document["information"]
    free = len(Space(model.with_params(settings.fixed), settings.fixed).ranges)
    information = encoded and Information(get(encoded["matrix"]).reshape(free, free), encoded["flatness"])
    score_variance = document["score_variance"] and get(document["score_variance"]).reshape(free, free)
    data = Dataset(tuple(decode_series(part, get) for part in document["data"]), document["data_is_list"])
    if document["panel"]:
        data = PanelData.of(decode_panel(document["panel"], data.parts[0], get))
        if member := document["member"]:
            chosen = get(member["chosen"]).astype(np.int64).reshape(1)
            series = data.panel[data.panel.labels[chosen[0]]]
            data = PanelMember((series,), False, panel=data.panel, chosen=chosen, place=tuple(member["place"]))
    if document["version"] == 2:
        model = model.with_factors(lambda _, factor: _without_fitted_origin(factor, data))
    if (
        document["version"] == 3
        and document["accuracy"] == "approximate"
        and has_shocks(model.arrivals)
        and model.basis.largest_size > 1
    ):
        document = document | {"is_maximum": False, "notes": [*document["notes"], _EARLIER_FILTER]}
    robust = document["robust_covariance"]
    correction = document["correction"] and Correction(**decode_value(document["correction"], get, {}))
    if document["version"] <= 3 and document["computes"] == "composite" and information and score_variance is not None:
        sandwich = information.inverse @ score_variance @ information.inverse  # the errors that it was saved with
        correction = Correction(model.params, np.zeros(free), np.eye(free), sandwich, 0.0, math.inf, True)
    return {name: document[name] for name in _PLAIN_FIELDS} | {
        "model": _placed_on(PanelData.of(data.panel) if isinstance(data, PanelMember) else data, model),
        "settings": settings,
        "correction": correction,
        "history": get(document["history"]),
        "information": information,
        "score_variance": score_variance,
        "position_noise": document["position_noise"] and get(document["position_noise"]).reshape(free),
        "robust_covariance": robust
        and RobustCovariance(**robust | {"matrix": get(robust["matrix"]).reshape(free, free)}),
        "search": document["search"] and pd.DataFrame(**document["search"]).rename_axis("model"),
        "dataset": data,
    }
