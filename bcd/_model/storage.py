"""The part of a saved file that holds a model with groups, in this format and all earlier ones."""

import math
from dataclasses import asdict, astuple
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from .._common.candidate import NO_BLEND, Blend, Candidate, Pass, Trim
from .._common.times import Times
from .._inputs.groups import Grouping
from .archive import Archive
from .fingerprint import Fingerprint
from .gaussian import Gaussian
from .gross import GrossCells
from .model import Certificate, Model, results_frame
from .ranges import Ranges
from .validation import MEASURES, BandFactors, DistanceLaw, Validation

Arrays = dict[str, np.ndarray]
_CSR_PARTS = ("data", "indices", "indptr")


def pack_model(model: Model) -> Archive:
    gaussian, grouping, results = model.gaussian, model.grouping, model.search_results
    arrays: Arrays = {"mean": gaussian.mean, "order": grouping.order, "sizes": grouping.sizes}
    arrays |= {"loadings": gaussian.loadings, "derived": model.derived}
    arrays["widening"] = np.broadcast_to(model.widening, gaussian.p).astype(float)
    arrays |= pack_matrix("coef", gaussian.coef) | pack_matrix("theta", gaussian.theta)
    optional = {"noise_scale": model.noise_scale, "scale": model.scale, "ranges": model.ranges}
    arrays |= {name: np.asarray(values) for name, values in optional.items() if values is not None}
    archive = Archive({}, arrays, {label: label for label in grouping.labels or ()})
    archive.header = {
        "columns": archive.encode(grouping.labels),
        "group_names": archive.encode(grouping.names),
        "certificate": asdict(model.certificate),
        "search_results": None if results is None else results.to_dict("list"),
        "passes": model.candidate.passes,
        "trim": model.candidate.trim,
        "n_lags": model.candidate.n_lags,
        "blend": model.blend,
        "weighted": model.is_weighted,
        "validation": model.validation and _pack_validation(model.validation, arrays),
        "reading": model.reading,
        "fingerprint": model.fingerprint,
        "gross_rows": None,
    }
    if cells := model.gross_cells:
        archive.header["gross_rows"] = archive.encode(list(cells.rows))
        arrays["gross_places"], arrays["gross_values"] = cells.places, np.array(cells[2:])
    return archive


def _pack_validation(validation: Validation, arrays: Arrays) -> dict[str, Any]:
    law = validation.law
    arrays["skill"] = validation.skill
    arrays["held_out"] = np.empty((3, 0)) if law is None else np.array(astuple(law))
    return {"n_rows": validation.n_rows, "band_factors": validation.band_factors}


def unpack_model(archive: Archive) -> Model:
    """Bring an archive up to today's format, and return its model. Raise if it is not valid."""
    _migrate(header := archive.header, arrays := archive.arrays)
    grouping = _unpack_grouping(archive)
    gaussian, trim = _unpack_gaussian(arrays, grouping), Trim(*header["trim"])
    noise_scale, derived, p = arrays.get("noise_scale"), arrays["derived"], gaussian.p
    widening, reading, results = arrays["widening"], header["reading"], header["search_results"]
    require(
        all(len(x) == p for x in (grouping.labels, noise_scale) if x is not None), "lengths differ"
    )
    require(
        isinstance(trim.n_factors, int) and trim.n_factors >= gaussian.has_factors,
        "its number of factors does not match its loadings",
    )
    require(
        derived.ndim == 1 and derived.dtype.kind == "i" and np.isin(derived, range(p)).all(),
        "a derived column is not among its columns",
    )
    require(
        widening.shape == (p,)
        and widening.dtype.kind == "f"
        and (widening >= 1).all()
        and np.isfinite(widening[~gaussian.aside]).all(),
        "the widening of its bands does not match its columns",
    )
    require(
        all(type(x) is list and set(map(type, x)) <= {str} for x in (reading or {}).values()),
        "its record of how its table was read is not valid",
    )
    n_lags, scale = header["n_lags"], arrays.get("scale")  # which no version before 8 has
    require(
        scale is None
        or (scale.shape == (p,) and np.all(np.isfinite(scale) & ((scale > 0) | gaussian.aside))),
        "its scales do not match its columns",
    )
    require(
        n_lags is None or (type(n_lags) is int and 0 <= n_lags < Times.of(grouping.sizes).n_times),
        "its number of lags does not match its groups",
    )
    blend, ranges = Blend(*map(float, header["blend"])), arrays.get("ranges")
    require(0 < blend.c < math.inf and 0 <= blend.rho <= 1, "its c and rho are not valid")
    require(
        ranges is None
        or (ranges.shape == (3, p) and ranges.dtype.kind == "f" and (ranges[0] >= 0).all()),
        "its ranges do not match its columns",
    )
    return Model(
        gaussian,
        grouping,
        Candidate(tuple(Pass(*step) for step in header["passes"]), trim, n_lags),
        Certificate(**header["certificate"]),
        noise_scale,
        derived,
        widening,
        bool(header["weighted"]),
        None if results is None else results_frame(results),
        None if header["validation"] is None else _unpack_validation(header["validation"], arrays),
        reading,
        scale,
        None if ranges is None else Ranges(*ranges),
        blend,
        None if header["gross_rows"] is None else _unpack_gross_cells(archive, p),
        None if header["fingerprint"] is None else _unpack_fingerprint(*header["fingerprint"]),
    )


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
        # A Series of labels was saved without its index, and so maybe not in the columns' order.
        groups, rank = header["params"].get("groups"), np.argsort(arrays["order"])
        if isinstance(groups, list) and all(isinstance(label, str) for label in groups):
            fitted = np.repeat(header["group_names"], arrays["sizes"])[rank].tolist()
            header["params"]["groups"] = fitted if sorted(fitted) == sorted(groups) else groups
    if header["version"] < 7:  # no times shared a model, and none was compared with the last value
        header["n_lags"] = None
        if header["validation"] is not None:
            arrays["skill"] = np.insert(arrays["skill"], 4, np.nan, axis=1)
    if header["version"] < 9:  # only the record of the search had c and ρ
        header["blend"] = _find_blend(header)
    if header["version"] < 10:  # no fit was robust, and none knows its own table
        header["gross_rows"] = header["fingerprint"] = None


def _find_blend(header: dict[str, Any]) -> Blend:
    """Return the c and ρ of the best result in the search that is like the model's candidate."""
    if "c" not in (header["search_results"] or ()):
        return NO_BLEND
    results = results_frame(header["search_results"])
    chosen = Pass(*header["passes"][-1])._asdict()
    chosen |= {"n_passes": len(header["passes"]), "n_factors": header["trim"][0]}
    for name, value in (chosen | {"n_lags": header["n_lags"]}).items():
        if name in results:
            results = results[results[name].isna() if value is None else results[name] == value]
    return Blend(*results.sort_values("score")[["c", "rho"]].iloc[0]) if len(results) else NO_BLEND


def _unpack_grouping(archive: Archive) -> Grouping:
    order, sizes, p = archive.arrays["order"], archive.arrays["sizes"], len(archive.arrays["mean"])
    labels, names = archive.decode([archive.header["columns"], archive.header["group_names"]])
    require(order.dtype.kind == sizes.dtype.kind == "i", "its positions are not integers")
    require(np.array_equal(np.sort(order), np.arange(p)), "its columns are not in one order")
    require(
        sizes.shape == (len(names),) and 0 < sizes.min() <= sizes.max() <= sizes.sum() == p,
        "its group sizes do not add up",
    )
    return Grouping(order, sizes, names, labels)


def _unpack_gaussian(arrays: Arrays, grouping: Grouping) -> Gaussian:
    mean, loadings, p = arrays["mean"], arrays["loadings"], len(grouping.order)
    coef, theta = (unpack_matrix(arrays, name, (p, p)) for name in ("coef", "theta"))
    aside = np.diff(theta.indptr) == 0
    require(loadings.ndim == 2 and len(loadings) == p, "its loadings do not match its columns")
    known_mean = np.where(aside & np.isnan(mean), 0, mean)
    for values in (known_mean, coef.data, theta.data, loadings.ravel()):
        finite = values.dtype.kind == "f" and values.ndim == 1 and np.isfinite(values).all()
        require(finite, "it holds values that are not finite numbers")
    group = np.repeat(np.arange(len(grouping.sizes)), grouping.sizes)
    across, within = coef.tocoo(), theta.tocoo()
    require((group[across.row] > group[across.col]).all(), "A looks ahead of its group")
    require((group[within.row] == group[within.col]).all(), "Θ links two groups")
    require(
        (theta != theta.T).nnz == 0 and theta.diagonal()[~aside].min() > 0, "Θ is not a precision"
    )
    require(not (aside[across.row] | aside[across.col]).any(), "A uses a column set aside")
    require(not loadings[aside].any(), "a factor loads on a column set aside")
    return Gaussian(mean, coef, theta, grouping.bounds, loadings)


def _unpack_validation(header: dict[str, Any], arrays: Arrays) -> Validation:
    skill, held_out = arrays["skill"], arrays["held_out"]
    factors = BandFactors(*map(float, header["band_factors"]))
    require(
        skill.shape == (len(arrays["mean"]), len(MEASURES)) and skill.dtype.kind == "f",
        "its validation does not match its columns",
    )
    require(
        0 < np.min(factors) <= np.max(factors) < math.inf, "a factor on its bands is not positive"
    )
    require(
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


def _unpack_gross_cells(archive: Archive, p: int) -> GrossCells:
    rows = archive.decode(archive.header["gross_rows"])
    places, values = archive.arrays["gross_places"], archive.arrays["gross_values"]
    require(
        places.shape == (len(rows),)
        and places.dtype.kind == "i"
        and np.isin(places, range(p)).all()
        and values.shape == (2, len(rows))
        and values.dtype.kind == "f",
        "its gross cells are not valid",
    )
    return GrossCells(pd.Index(rows if len(rows) else places, tupleize_cols=False), places, *values)


def _unpack_fingerprint(n_rows: int, hashes: list[int]) -> Fingerprint:
    require(all(type(x) is int for x in [n_rows, *hashes]), "its table's fingerprint is not valid")
    return Fingerprint(n_rows, hashes)


def pack_matrix(name: str, matrix: csr_array) -> Arrays:
    """Return the arrays that hold a sparse matrix in a saved file."""
    return {f"{name}_{part}": getattr(matrix, part) for part in _CSR_PARTS}


def unpack_matrix(arrays: Arrays, name: str, shape: tuple[int, int]) -> csr_array:
    """Return what `pack_matrix` stored. Raise if it is no sparse matrix of this shape."""
    matrix = csr_array(tuple(arrays[f"{name}_{part}"] for part in _CSR_PARTS), shape=shape)
    matrix.check_format()
    return matrix


def require(condition: object, problem: str) -> None:
    """Raise the error that makes a file count as damaged, unless the condition holds."""
    if not condition:
        raise ValueError(problem)
