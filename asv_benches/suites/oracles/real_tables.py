"""The four real tables, prepared and split. They are not part of the project: see the docs."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd


def _root(counts):
    return np.sqrt(counts + 0.25)


# file, group sizes, transformation, columns to forecast
TABLES = {
    "covid": ("covid_virginia.csv", [4] * 37, _root, 8),
    "bank": ("bank_calls_10min.csv", [30, 30, 24], _root, 24),
    "tablets": ("tablets.csv", [17, 26, 11, 9, 6], np.asarray, 6),
    "beijing": ("beijing_air.csv", [72] * 24, np.log, 72),
}


@dataclass
class RealTable:
    whole: np.ndarray
    train: np.ndarray
    test: np.ndarray
    groups: list
    horizon: int

    def forecast_error(self, model):
        forecast = model.forecast(self.test[:, : -self.horizon])
        return np.abs(forecast - self.test[:, -self.horizon :]).mean()

    def deviance(self, model):
        """(mean squared Mahalanobis distance - log det Ω) / p on the held-out rows."""
        return -2 * model.score(self.test) / self.test.shape[1] - np.log(2 * np.pi)


def table_path(name):
    """Raises FileNotFoundError, saying why, where the table is not to be had."""
    path = Path(os.environ.get("BCD_DATA_DIR", ""), TABLES[name][0])
    if "BCD_DATA_DIR" not in os.environ or not path.is_file():
        raise FileNotFoundError(f"set BCD_DATA_DIR to the folder that holds {path.name}")
    return path


def load_table(name):
    _, groups, prepare, horizon = TABLES[name]
    values = prepare(pd.read_csv(table_path(name), index_col=0).to_numpy(dtype=float))
    rows = np.arange(len(values))
    held_out = rows >= 126 if name == "bank" else rows % 5 == 2
    return RealTable(values, values[~held_out], values[held_out], groups, horizon)
