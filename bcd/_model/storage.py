"""The saved-model format, which docs/reference.md describes. Nothing in a file is ever run."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, astuple
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from .._common.files import replacing
from .._common.memory import memory_limit
from .._inputs.groups import Grouping
from .._inputs.matrices import with_row_labels
from .._solver.passes import Pass, Recipe
from .._solver.trimming import Trim
from .distance_law import DistanceLaw
from .factor_model import join_parts
from .gaussian import BandFactors
from .record import Certificate, Model, results_frame
from .sparse import SparseGaussian
from .validation import MEASURES, Validation

FORMAT = "block-cholesky"
VERSION = 6

Arrays = dict[str, np.ndarray]
_CSR_PARTS = ("data", "indices", "indptr")


def write_model(
    path: str | os.PathLike[str], estimator: str, params: dict[str, Any], model: Model
) -> None:
    sparse, grouping = model.sparse, model.grouping
    arrays: Arrays = {"mean": sparse.mean, "order": grouping.order, "sizes": grouping.sizes}
    arrays |= {"loadings": model.loadings, "derived": model.derived}
    arrays["widening"] = np.broadcast_to(model.widening, sparse.p).astype(float)
    for name, matrix in (("coef", sparse.coef), ("theta", sparse.theta)):
        arrays |= {f"{name}_{part}": getattr(matrix, part) for part in _CSR_PARTS}
    if model.noise_scale is not None:
        arrays["noise_scale"] = model.noise_scale
    results = model.search_results
    header = {
        "format": FORMAT,
        "version": VERSION,
        "estimator": estimator,
        "params": {name: _encode(value, arrays) for name, value in params.items()},
        "columns": _encode(grouping.labels, arrays),
        "group_names": _encode(grouping.names, arrays),
        "certificate": asdict(model.certificate),
        "search_results": None if results is None else results.to_dict("list"),
        "passes": model.recipe.passes,
        "trim": model.recipe.trim,
        "weighted": model.is_weighted,
        "validation": model.validation and _encode_validation(model.validation, arrays),
        "reading": model.reading,
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def _encode_validation(validation: Validation, arrays: Arrays) -> dict[str, Any]:
    law = validation.law
    arrays["skill"] = validation.skill
    arrays["held_out"] = np.empty((3, 0)) if law is None else np.array(astuple(law))
    return {"n_rows": validation.n_rows, "band_factors": validation.band_factors}


def _encode(value: Any, arrays: Arrays) -> Any:
    """JSON for a parameter or a label. Numeric arrays go into the archive, by reference."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, pd.Series):
        return {"series": [_encode(list(part), arrays) for part in (value, value.index)]}
    if isinstance(value := with_row_labels(value), pd.DataFrame):
        parts = value.to_numpy(dtype=float), list(value.index), list(value.columns)
        return {"frame": [_encode(part, arrays) for part in parts]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, Mapping):
        return {"mapping": [[_encode(part, arrays) for part in item] for item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [_encode(item, arrays) for item in value]
    if type(value) is date:
        return {"date": value.isoformat()}
    if isinstance(value, pd.Timestamp):
        return {"timestamp": value.isoformat()}
    return str(value)


def _decode(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[content]
    builders = {
        "tuple": tuple,
        "mapping": dict,
        "date": date.fromisoformat,
        "timestamp": pd.Timestamp,
        "series": lambda parts: pd.Series(*parts),
        "frame": lambda parts: pd.DataFrame(*parts),
    }
    return builders[kind](_decode(content, arrays))


class _Refusal(Exception):
    """Why a file cannot be opened, as the rest of a sentence that starts with its name."""


# What zipfile, NumPy, SciPy and json raise on bytes that they cannot make sense of.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def read_model(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], Model]:
    """The estimator's class name, its parameters and its model."""
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise _Refusal("is not a saved bcd model")
            with zipfile.ZipFile(file) as archive:
                header = _read_header(archive)
                arrays = _read_arrays(archive, archive.namelist())
            _migrate(header, arrays)
            params = {name: _decode(value, arrays) for name, value in header["params"].items()}
            return str(header["estimator"]), params, _build_model(header, arrays)
        except _Refusal as refusal:
            raise ValueError(f"{path} {refusal}.") from None
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged: {error}.") from error


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    if "header.npy" not in archive.namelist():
        raise _Refusal("is not a saved bcd model")
    header = json.loads(_read_arrays(archive, ["header.npy"])["header"].tobytes())
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _Refusal("is not a saved bcd model")
    if header["version"] > VERSION:
        raise _Refusal(
            f"has format version {header['version']}, which is newer than the version {VERSION} "
            "that this release reads; upgrade block-cholesky"
        )
    return header


def _migrate(header: dict[str, Any], arrays: Arrays) -> None:
    """Add what an earlier version lacks."""
    if header["version"] < 2:  # every model took one pass
        penalties = (header["certificate"][name] for name in ("lambda1", "lambda2"))
        header["passes"] = [[header["params"]["penalty"], None, *penalties]]
    if header["version"] < 3:  # none had common factors or derived columns
        header["trim"] = Trim()
        arrays |= {"loadings": np.empty((len(arrays["mean"]), 0)), "derived": np.empty(0, int)}
    if header["version"] < 4:  # no band was widened, and none says if its rows had weights
        header["weighted"], arrays["widening"] = False, np.ones(len(arrays["mean"]))
    if header["version"] < 5:  # none kept what its held-out rows showed
        header["validation"] = None
    if header["version"] < 6:  # none says how its file was read
        header["reading"] = None
        _align_groups(header, arrays)


def _align_groups(header: dict[str, Any], arrays: Arrays) -> None:
    """A Series of labels was saved without its index, and so maybe not in the columns' order."""
    groups, order = header["params"].get("groups"), arrays["order"]
    if isinstance(groups, list) and all(isinstance(own, str) for own in groups):
        fitted = np.repeat(header["group_names"], arrays["sizes"])[np.argsort(order)].tolist()
        header["params"]["groups"] = fitted if sorted(fitted) == sorted(groups) else groups


def _read_arrays(archive: zipfile.ZipFile, members: list[str]) -> Arrays:
    """Sizes are checked before anything is allocated for them."""
    declared = sum(archive.getinfo(member).file_size for member in members)
    if declared > memory_limit():
        raise _Refusal(f"declares a size of {declared / 1e9:,.1f} GB, which will not fit in memory")
    arrays = {}
    for member in members:
        with archive.open(member) as stream:
            if np.lib.format.read_magic(stream) != (1, 0):
                raise ValueError(f"{member} has an unknown layout")
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            if math.prod(shape) * dtype.itemsize > archive.getinfo(member).file_size:
                raise ValueError(f"{member} declares a size of {shape}, more than it holds")
            stream.seek(0)
            array = np.lib.format.read_array(stream, allow_pickle=False)
            arrays[member.removesuffix(".npy")] = array
    return arrays


def _build_model(header: dict[str, Any], arrays: Arrays) -> Model:
    mean, order, sizes = arrays["mean"], arrays["order"], arrays["sizes"]
    labels, names = _decode(header["columns"], arrays), _decode(header["group_names"], arrays)
    noise_scale, p = arrays.get("noise_scale"), len(mean)
    _require(order.dtype.kind == sizes.dtype.kind == "i", "its positions are not integers")
    _require(np.array_equal(np.sort(order), np.arange(p)), "its columns are not in one order")
    _require(
        sizes.shape == (len(names),) and 0 < sizes.min() <= sizes.max() <= sizes.sum() == p,
        "its group sizes do not add up",
    )
    _require(all(len(x) == p for x in (labels, noise_scale) if x is not None), "lengths differ")

    coef, theta = (
        csr_array(tuple(arrays[f"{name}_{part}"] for part in _CSR_PARTS), shape=(p, p))
        for name in ("coef", "theta")
    )
    coef.check_format()
    theta.check_format()
    aside = np.diff(theta.indptr) == 0
    loadings, derived, trim = arrays["loadings"], arrays["derived"], Trim(*header["trim"])
    _require(loadings.ndim == 2 and len(loadings) == p, "its loadings do not match its columns")
    _require(
        isinstance(trim.n_factors, int) and trim.n_factors >= (loadings.shape[1] > 0),
        "its number of factors does not match its loadings",
    )
    _require(
        derived.ndim == 1 and derived.dtype.kind == "i" and np.isin(derived, order).all(),
        "a derived column is not among its columns",
    )
    known_mean = np.where(aside & np.isnan(mean), 0, mean)
    for values in (known_mean, coef.data, theta.data, loadings.ravel()):
        finite = values.dtype.kind == "f" and values.ndim == 1 and np.isfinite(values).all()
        _require(finite, "it holds values that are not finite numbers")
    group = np.repeat(np.arange(len(sizes)), sizes)
    across, within = coef.tocoo(), theta.tocoo()
    _require((group[across.row] > group[across.col]).all(), "A looks ahead of its group")
    _require((group[within.row] == group[within.col]).all(), "Θ links two groups")
    _require(
        (theta != theta.T).nnz == 0 and theta.diagonal()[~aside].min() > 0, "Θ is not a precision"
    )
    _require(not (aside[across.row] | aside[across.col]).any(), "A uses a column set aside")
    _require(not loadings[aside].any(), "a factor loads on a column set aside")
    widening = arrays["widening"]
    _require(
        widening.shape == (p,)
        and widening.dtype.kind == "f"
        and (widening >= 1).all()
        and np.isfinite(widening[~aside]).all(),
        "the widening of its bands does not match its columns",
    )

    reading = header["reading"]
    _require(
        all(type(own) is list and set(map(type, own)) <= {str} for own in (reading or {}).values()),
        "its record of how its table was read is not valid",
    )

    grouping = Grouping(order, sizes, names, labels)
    results, sparse = header["search_results"], SparseGaussian(mean, coef, theta, grouping.bounds)
    return Model(
        join_parts(sparse, loadings),
        grouping,
        Certificate(**header["certificate"]),
        noise_scale,
        None if results is None else results_frame(results),
        Recipe(tuple(Pass(*step) for step in header["passes"]), trim),
        derived,
        bool(header["weighted"]),
        None if header["validation"] is None else _build_validation(header["validation"], arrays),
        reading,
        widening=widening,
    )


def _build_validation(header: dict[str, Any], arrays: Arrays) -> Validation:
    skill, held_out = arrays["skill"], arrays["held_out"]
    factors = BandFactors(*map(float, header["band_factors"]))
    _require(
        skill.shape == (len(arrays["mean"]), len(MEASURES)) and skill.dtype.kind == "f",
        "its validation does not match its columns",
    )
    _require(all(0 < own < math.inf for own in factors), "a factor on its bands is not positive")
    _require(
        held_out.ndim == 2
        and len(held_out) == 3
        and held_out.dtype.kind == "f"
        and np.isfinite(held_out).all()
        and (held_out >= [[0], [1], [0]]).all()
        and held_out[2].any() == (held_out.size > 0),
        "its held-out distances are not valid",
    )
    law = DistanceLaw(*held_out) if held_out.size else None
    return Validation(skill, int(header["n_rows"]), factors, law)


def _require(condition: bool | np.bool_, problem: str) -> None:
    if not condition:
        raise ValueError(problem)
