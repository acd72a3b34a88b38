"""A fitted series as users see it: in their units, and with their labels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

from .._common.arrays import Floats, Ints
from .._model.model import Model
from .._model.validation import MEASURES, SHOWN_MEASURES
from . import holes
from .bands import Bands
from .clock import Clock
from .lags import Reach
from .means import UnitMeans
from .process import Process
from .runs import Runs
from .table import Keys, SeriesTable, latest_rows, read_series


@dataclass(frozen=True, kw_only=True)
class SeriesModel(Model):
    """All that a fitted series holds. As a `Model`, it is the noise at one time, about the means.

    The process is in standard units, and lacks the measures that are set aside.
    """

    scale: Floats
    process: Process
    lags: list[int]
    form: str
    reach: Reach
    series_bands: Bands
    keys: Keys
    clock: Clock
    unit_names: list[str]
    unit_means: UnitMeans | None  # if each unit has its own

    @cached_property
    def used(self) -> Ints:
        """The places of the measures that the process has."""
        return np.flatnonzero(~self.gaussian.aside)

    @cached_property
    def coefs(self) -> list[csr_array]:
        """The effects at each lag up to the last, in the data's units."""
        coefs, (targets, sources, lags, values) = [], self._entries
        for lag in range(1, self.lags[-1] + 1):
            entries = values[lags == lag], (targets[lags == lag], sources[lags == lag])
            coefs.append(csr_array(entries, shape=(self.gaussian.p,) * 2))
        return coefs

    @cached_property
    def _entries(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The target, source, lag and coefficient of each effect."""
        entries = coo_array(self.process.coef)
        times, sources = np.divmod(entries.col, len(self.used))
        targets, sources = self.used[entries.row], self.used[sources]
        values = entries.data * self.scale[targets] / self.scale[sources]
        return targets, sources, self.process.n_lags - times.astype(int), values

    def ranked_effects(self) -> tuple[Ints, Floats]:
        """Return each effect's source, target and lag, as rows, and its value; strong first."""
        targets, sources, lags, values = self._entries
        strongest = np.argsort(-np.abs(self.process.coef.data), kind="stable")
        return np.array([sources, targets, lags])[:, strongest], values[strongest]

    def label_effects(self, places: Ints, coefficients: Floats) -> pd.DataFrame:
        table = super().label_effects(places[:2], coefficients)
        return table.loc[:, :"standardized"].assign(lag=places[2])

    def label_links(self, places: Ints, correlations: Floats) -> pd.DataFrame:
        table = super().label_links(places, correlations)
        return table[["source", "target", "partial_correlation"]]

    def skill(self) -> pd.DataFrame:
        assert self.validation is not None
        table = self.by_column(self.validation.skill, MEASURES)
        return table[[*SHOWN_MEASURES, "mae_of_last_value"]]

    def read(self, X: Any) -> SeriesTable:
        return read_series(X, self.keys, self.clock)

    def locate_all(self, table: SeriesTable) -> Ints:
        """Return the place of each of a table's measures. It must have them all."""
        p, width = self.gaussian.p, table.measures.values.shape[1]
        places = self.locate(table.measures, np.arange(p))
        if width != p:
            absent = self.grouping.describe(np.setdiff1d(np.arange(p), places))
            hint = f" It lacks {absent}." if self.matches_by_name(table.measures) else ""
            raise ValueError(f"X has {width} measures, but the model was fitted on {p}.{hint}")
        return places

    def standardise(self, table: SeriesTable) -> tuple[Runs, Floats]:
        """Return a table's runs as the process has them, and the means that each unit is less."""
        runs, columns = table.runs, np.argsort(self.locate_all(table))[self.used]
        values = runs.values.take(columns, axis=1)
        values -= self.gaussian.mean[self.used]
        values /= self.scale[self.used]
        means = np.zeros((runs.units[-1] + 1, len(self.used)))
        if self.unit_means is not None:
            means = self.unit_means.of_others(values, runs.units, len(means))
            known = pd.Index(self.unit_names).get_indexer(table.unit_names)
            means[known >= 0] = self.unit_means.means[known[known >= 0]]
            values -= means[runs.units]
        return replace(runs, values=values), means

    def in_data_units(self, means: Floats, std: Floats) -> tuple[Floats, Floats]:
        """Return all the measures. One that is set aside has its one value, or NaN."""
        location, scale = self.gaussian.mean, self.scale[self.used]
        all_means, all_std = (np.tile(row, (len(means), 1)) for row in (location, 0 * location))
        all_means[:, self.used] += scale * means
        all_std[:, self.used] = scale * std
        return all_means, all_std

    def read_latest(self, X: Any, n_more: int = 0) -> SeriesTable:
        """Read as much of a table as a forecast needs, and `n_more` rows."""
        count = holes.MOST_CONTEXT + self.process.n_lags + n_more
        return self.read(latest_rows(X, self.keys, self.clock, count))
