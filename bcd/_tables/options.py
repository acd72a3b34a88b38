"""What the user says about a file, and what the command expects of it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields


@dataclass(frozen=True)
class ReadingOptions:
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    index_col: str | None = None
    no_index: bool = False
    sheet: str | None = None
    drop: Sequence[str] | None = None
    long: tuple[str, str] | None = None

    @classmethod
    def of(cls, flags: object) -> "ReadingOptions":
        return cls(*(getattr(flags, field.name) for field in fields(cls)))


@dataclass(frozen=True)
class Expected:
    """From the groups, or from the model that the rows are for. It helps to find the labels."""

    n_columns: int | None = None
    has_groups: bool = False
    names: Sequence[str] | None = None  # in group order
    first_range: tuple[float, float] | None = None  # where the model's first column lies
    missing_allowed: bool = False

    @property
    def is_for_model(self) -> bool:
        return self.first_range is not None
