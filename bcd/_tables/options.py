"""What the user says about a file, and what the command expects of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ReadingOptions:
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    index_col: Sequence[str] = ()
    no_index: bool = False
    sheet: str | None = None
    transpose: bool = False
    drop: Sequence[str] = ()
    na: Sequence[str] = ()
    long: Sequence[str] = ()  # a series may have "" for its unit
    segment: Sequence[str] = ()
    series: bool = False
    covariates: Sequence[str] = ()
    jobs: int = -1


@dataclass(frozen=True)
class Expected:
    """From the groups, or from the model that the rows are for. It helps to find the labels."""

    n_columns: int | None = None
    has_groups: bool = False
    names: Sequence[str] = ()  # in group order
    first_range: tuple[float, float] | None = None  # where the model's first column lies
    missing_allowed: bool = False
    keeps_empty_rows: bool = False  # of a table without labels, whose rows go by position
    # The options once the column names are known, with any that the model remembers for those.
    complete: Callable[[ReadingOptions, list[str]], ReadingOptions] | None = None

    @property
    def is_for_model(self) -> bool:
        return self.first_range is not None
