"""The saved form of results: a ZIP archive of one JSON document and NumPy arrays, with no pickle."""

import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.base import Activity
from trawlkit.activity.curves import Anchored, Trend
from trawlkit.common.arrays import Array
from trawlkit.common.errors import DataError
from trawlkit.common.newton import Information
from trawlkit.common.parameters import Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.files.contents import too_large
from trawlkit.data.panels.dataset import PanelData, PanelMember
from trawlkit.data.panels.panel import Panel
from trawlkit.estimation.estimate import Estimate, Settings
from trawlkit.estimation.sandwich import RobustCovariance
from trawlkit.joint_process import JointProcess
from trawlkit.results.storage import codec
from trawlkit.results.storage.atomic import FilePath, replacing
from trawlkit.results.storage.codec import Get, Put
from trawlkit.version import __version__

FORMAT = "trawlkit-results"
VERSION = 4
DOCUMENT = "results.json"
_PLAIN_FIELDS = (
    "likelihood",
    "computes",
    "accuracy",
    "is_maximum",
    "llf",
    "llf_error",
    "is_debiased",
    "converged",
    "boundary",
    "notes",
    "choices",
)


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
    return {
        "model": codec.encode_value(fit.model, put),
        "settings": attrs.asdict(fit.settings),
        **{name: getattr(fit, name) for name in _PLAIN_FIELDS},
        "history": put(fit.history),
        "information": fit.information
        and {"matrix": put(fit.information.matrix), "flatness": fit.information.flatness},
        "score_variance": None if fit.score_variance is None else put(fit.score_variance),
        "position_noise": None if fit.position_noise is None else put(fit.position_noise),
        "robust_covariance": robust and attrs.asdict(robust, recurse=False) | {"matrix": put(robust.matrix)},
        "search": None if fit.search is None else fit.search.to_dict("split"),
        "data": [codec.encode_series(part, put) for part in (data if panel is None else [panel.grid])],
        "data_is_list": data.is_list,
        "panel": None if panel is None else codec.encode_panel(panel, put),
        "member": {"chosen": put(np.array(data.chosen)), "place": data.place}
        if isinstance(data, PanelMember)
        else None,
    }


def _encode_panel(panel: Panel | None, put: Put) -> dict[str, Any] | None:
    """Describe a panel with its grid."""
    return (
        None
        if panel is None
        else {"grid": codec.encode_series(panel.grid, put), "panel": codec.encode_panel(panel, put)}
    )


class Separate(NamedTuple):
    """What a file of separate fits holds."""

    fits: dict[Any, Estimate]
    failures: dict[Any, str]
    panel: Panel | None


def save_separate(separate: Separate, file: FilePath) -> None:
    """Write a fit for each of some keys."""

    def encode(put: Put) -> dict[str, Any]:
        fits = [[codec.encode_value(key, put), _encode_fit(fit, put)] for key, fit in separate.fits.items()]
        failures = [[codec.encode_value(key, put), str(reason)] for key, reason in separate.failures.items()]
        return {"fits": fits, "failures": failures, "of_panel": _encode_panel(separate.panel, put)}

    _write(file, encode)


def load(file: FilePath, classes: Mapping[str, type], max_bytes: float) -> Estimate | Separate:
    """Read a file, building models only from `classes`."""
    with open(Path(file).expanduser(), "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                _require_size(archive, file, max_bytes)
                return _read(archive, classes, file)
        except (codec.MissingClassError, _RefusalError):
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
    return {"choices": (), "search": None, "panel": None, "member": None} | document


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
        codec.decode_value(key, get, {}): Estimate(**_fields(_migrated(document | fit), get, classes))
        for key, fit in document["fits"]
    }
    failures = {codec.decode_value(key, get, {}): str(reason) for key, reason in document["failures"]}
    of_panel = document["of_panel"]
    return Separate(
        fits,
        failures,
        of_panel and codec.decode_panel(of_panel["panel"], codec.decode_series(of_panel["grid"], get), get),
    )


def _fields(document: dict[str, Any], get: Get, classes: Mapping[str, type]) -> dict[str, Any]:
    model = codec.decode_value(document["model"], get, classes)
    settings = Settings(**document["settings"])
    model._require_values()
    encoded = document["information"]
    free = len(Space(model.with_params(settings.fixed), settings.fixed).ranges)
    information = encoded and Information(get(encoded["matrix"]).reshape(free, free), encoded["flatness"])
    score_variance = document["score_variance"] and get(document["score_variance"]).reshape(free, free)
    data = Dataset(tuple(codec.decode_series(part, get) for part in document["data"]), document["data_is_list"])
    if document["panel"]:
        data = PanelData.of(codec.decode_panel(document["panel"], data.parts[0], get))
        if member := document["member"]:
            chosen = get(member["chosen"]).astype(np.int64).reshape(1)
            series = data.panel[data.panel.labels[chosen[0]]]
            data = PanelMember((series,), False, panel=data.panel, chosen=chosen, place=tuple(member["place"]))
    if document["version"] == 2:
        model = model.with_factors(lambda _, factor: _without_fitted_origin(factor, data))
    robust = document["robust_covariance"]
    return {name: document[name] for name in _PLAIN_FIELDS} | {
        "model": _placed_on(PanelData.of(data.panel) if isinstance(data, PanelMember) else data, model),
        "settings": settings,
        "history": get(document["history"]),
        "information": information,
        "score_variance": score_variance,
        "position_noise": document["position_noise"] and get(document["position_noise"]).reshape(free),
        "robust_covariance": robust
        and RobustCovariance(**robust | {"matrix": get(robust["matrix"]).reshape(free, free)}),
        "search": document["search"] and pd.DataFrame(**document["search"]).rename_axis("model"),
        "dataset": data,
    }
