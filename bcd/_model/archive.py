"""The file that holds any saved estimator: a JSON header and NumPy arrays, none of it ever run.

The header names the estimator and its parameters. All else is that kind of estimator's own part.
docs/reference.md describes the format.
"""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .._common.memory import memory_limit
from .._inputs.matrices import with_row_labels

FORMAT, VERSION = "block-cholesky", 10

# What zipfile, NumPy, SciPy and json raise on bytes that they cannot make sense of.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, AttributeError, EOFError, LookupError, OSError),
    *(OverflowError, RuntimeError, SyntaxError, TypeError, ValueError),
)


class Refusal(Exception):
    """Why a file cannot be opened, as the rest of a sentence that starts with its name."""


@dataclass
class Archive:
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    # Each column's label, by itself. A label that is saved as text is saved as its column's text.
    labels: dict[Hashable, Hashable] = field(default_factory=dict)

    def write(self, file: IO[bytes], estimator: str, params: dict[str, Any]) -> None:
        """Write the arrays, and a header with this estimator's name and parameters."""
        header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "estimator": estimator}
        header["params"] = {name: self.encode(value) for name, value in params.items()}
        text = np.frombuffer(json.dumps(header | self.header).encode(), dtype=np.uint8)
        np.savez(file, **self.arrays, header=text)  # type: ignore[arg-type]

    def params(self) -> dict[str, Any]:
        return {name: self.decode(value) for name, value in self.header["params"].items()}

    def encode(self, value: Any) -> Any:
        """Return JSON for a parameter or a label. A numeric array joins `arrays`, by reference."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, pd.Series):
            return {"series": self.encode([list(value), list(value.index)])}
        if isinstance(value := with_row_labels(value), pd.DataFrame):
            parts = [value.to_numpy(dtype=float), list(value.index), list(value.columns)]
            return {"frame": self.encode(parts)}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            name = f"array_{len(self.arrays)}"
            self.arrays[name] = value
            return {"array": name}
        if isinstance(value, Mapping):
            return {"mapping": self.encode(map(list, value.items()))}
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, Iterable) and not isinstance(value, bytes):
            return [self.encode(item) for item in value]
        value = self.labels.get(value, value) if isinstance(value, Hashable) else value
        if type(value) is date:
            return {"date": value.isoformat()}
        return {"timestamp": value.isoformat()} if isinstance(value, pd.Timestamp) else str(value)

    def decode(self, value: Any) -> Any:
        """Undo `encode`."""
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        builders: dict[str, Any] = {
            "array": self.arrays.__getitem__,
            "tuple": tuple,
            "mapping": dict,
            "date": date.fromisoformat,
            "timestamp": pd.Timestamp,
            "series": lambda parts: pd.Series(*parts),
            "frame": lambda parts: pd.DataFrame(*parts),
        }
        return builders[kind](self.decode(content))


@contextmanager
def open_archive(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """Read a file. Any error in making sense of it, in the block too, becomes a ValueError."""
    with open(path, "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise Refusal("is not a saved bcd model")
            with zipfile.ZipFile(file) as zipped:
                archive = Archive(_read_header(zipped), _read_arrays(zipped, zipped.namelist()))
            yield archive
        except Refusal as refusal:
            raise ValueError(f"{path} {refusal}.") from None
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged: {error}.") from error


def is_saved_model(path: Path) -> bool:
    """Return whether a file has the header of a saved model, of this release or an earlier one."""
    with suppress(Refusal, *_DAMAGE):
        if path.is_file():
            with zipfile.ZipFile(path) as zipped:
                return bool(_read_header(zipped))
    return False


def _read_header(zipped: zipfile.ZipFile) -> dict[str, Any]:
    if "header.npy" not in zipped.namelist():
        raise Refusal("is not a saved bcd model")
    header = json.loads(_read_arrays(zipped, ["header.npy"])["header"].tobytes())
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise Refusal("is not a saved bcd model")
    if header["version"] > VERSION:
        raise Refusal(
            f"has format version {header['version']}, which is newer than the version {VERSION} "
            "that this release reads; upgrade block-cholesky"
        )
    return header


def _read_arrays(zipped: zipfile.ZipFile, members: list[str]) -> dict[str, np.ndarray]:
    """Read arrays, checking each size before any memory is taken for it."""
    declared = sum(zipped.getinfo(member).file_size for member in members)
    if declared > memory_limit():
        raise Refusal(f"declares a size of {declared / 1e9:,.1f} GB, which will not fit in memory")
    arrays = {}
    for member in members:
        with zipped.open(member) as stream:
            if np.lib.format.read_magic(stream) != (1, 0):
                raise ValueError(f"{member} has an unknown layout")
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            if math.prod(shape) * dtype.itemsize > zipped.getinfo(member).file_size:
                raise ValueError(f"{member} declares a size of {shape}, more than it holds")
            stream.seek(0)
            array = np.lib.format.read_array(stream, allow_pickle=False)
            arrays[member.removesuffix(".npy")] = array
    return arrays
