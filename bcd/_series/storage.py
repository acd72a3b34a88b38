"""The part of a saved file that holds a series, beside the `Model` of its noise."""

from dataclasses import fields
from typing import Any

import numpy as np

from .._common.arrays import Floats
from .._model.archive import Archive
from .._model.storage import Arrays, pack_matrix, pack_model, require, unpack_matrix, unpack_model
from .bands import Bands
from .clock import KINDS, Clock
from .lags import Reach
from .means import UnitMeans
from .model import SeriesModel
from .own_past import FORMS
from .process import Process, Start
from .table import Keys


def pack_series(model: SeriesModel) -> Archive:
    archive, process, prior_rows = pack_model(model), model.process, model.series_bands.prior_rows
    archive.arrays |= {"intercept": process.intercept, "start": np.array(process.start)}
    archive.arrays["step_factors"] = model.series_bands.factors
    archive.arrays |= pack_matrix("lagged", process.coef) | pack_matrix("noise", process.theta)
    if model.unit_means is not None:
        archive.arrays["unit_means"] = np.vstack(model.unit_means)
    archive.header["series"] = {
        "lags": model.lags,
        "n_lags": process.n_lags,
        "form": model.form,
        "reach": model.reach,
        "keys": archive.encode(list(model.keys)),
        "clock": model.clock,
        "units": model.unit_names,
        "prior_rows": None if np.isinf(prior_rows) else prior_rows,
    }
    return archive


def unpack_series(archive: Archive) -> SeriesModel:
    """Return an archive's series. Raise if it is not valid."""
    noise, header, arrays = unpack_model(archive), archive.header["series"], archive.arrays
    lags, names, clock = header["lags"], header["units"], Clock(*header["clock"])
    q, prior_rows = int(np.sum(~noise.gaussian.aside)), float(header["prior_rows"] or np.inf)
    require(_are_lags(lags), "its lags are not valid")
    require(header["form"] in FORMS and set(map(type, names)) == {str}, "its form is not known")
    require(clock.kind in KINDS and 0 < clock.step < np.inf, "its step of time is not valid")
    require(
        noise.scale is not None and noise.validation and noise.validation.law and prior_rows > 0,
        "it lacks the scales or the calibration of its measures",
    )
    process, unit_means = _unpack_process(arrays, q, header["n_lags"], lags), None
    if FORMS[header["form"]].has_unit_means:
        rows = _numbers(arrays["unit_means"], (len(names) + 1, q))
        unit_means = UnitMeans(rows[:-1], _numbers(rows[-1], (q,), is_positive=True))
    n_steps = max(len(arrays["step_factors"]), 1)
    factors = _numbers(arrays["step_factors"], (n_steps,), is_positive=True)
    return SeriesModel(
        **{part.name: getattr(noise, part.name) for part in fields(noise)},
        process=process,
        lags=lags,
        form=header["form"],
        reach=_unpack_reach(header.get("reach"), process, lags, header["form"]),
        series_bands=Bands(factors, prior_rows),
        keys=Keys(*archive.decode(header["keys"])),
        clock=clock,
        unit_names=names,
        unit_means=unit_means,
    )


def _unpack_process(arrays: Arrays, q: int, n_lags: int, lags: list[int]) -> Process:
    require(n_lags in lags, "its effects do not match its lags")
    coef = unpack_matrix(arrays, "lagged", (q, q * n_lags))
    theta = unpack_matrix(arrays, "noise", (q, q))
    for matrix in (coef, theta):
        _numbers(matrix.data, (matrix.nnz,))
    start = Start(*_numbers(arrays["start"], (3, q)))
    variances = start.first_variance, start.noise_variance, theta.diagonal()
    _numbers(np.array(variances), (3, q), is_positive=True)
    return Process(_numbers(arrays["intercept"], (q,)), coef, theta, start)


def _unpack_reach(saved: list[Any] | None, process: Process, lags: list[int], form: str) -> Reach:
    if saved is None:  # format 8 has none, so it is read off the effects
        entries, q = process.coef.tocoo(), process.n_measures
        of_others = process.n_lags - entries.col[entries.col % q != entries.row] // q
        count = int(np.searchsorted(lags, of_others.max(initial=0), side="right"))
        return Reach(lags, len(lags), max(count - FORMS[form].is_differenced, 1), 0)
    reach = Reach(*saved)
    require(
        _are_lags(reach.lags)
        and all(type(count) is int for count in reach[1:])
        and min(reach.n_used, reach.n_of_others, reach.n_relations + 1) > 0,
        "its reach is not valid",
    )
    return reach


def _are_lags(lags: list[int]) -> bool:
    return set(map(type, lags)) == {int} and lags == sorted(set(lags)) and lags[0] > 0


def _numbers(values: np.ndarray, shape: tuple[int, ...], is_positive: bool = False) -> Floats:
    """Return the values, if they are finite numbers of this shape."""
    is_valid = values.shape == shape and values.dtype.kind == "f" and np.isfinite(values).all()
    require(is_valid and (not is_positive or values.min() > 0), "its series' numbers are not valid")
    return values
