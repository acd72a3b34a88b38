"""Every form of the `groups` argument, resolved to one order of the columns."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._common.arrays import Ints, Mask

GroupsArgument = None | str | Iterable[int] | Iterable[str] | Mapping[Any, Any]


@dataclass(frozen=True)
class Grouping:
    """`order` lists the user's columns group by group; `labels` are their names, if any."""

    order: Ints
    sizes: Ints
    names: Sequence[Hashable]
    labels: Sequence[Hashable] | None

    @cached_property
    def bounds(self) -> Ints:
        return np.append(0, np.cumsum(self.sizes))

    @cached_property
    def rank(self) -> Ints:
        """Where each of the user's columns stands in group order."""
        return np.argsort(self.order)

    def as_dict(self) -> dict[Hashable, Ints]:
        return dict(zip(self.names, np.split(self.order.copy(), self.bounds[1:-1]), strict=True))

    def locate(self, columns: Sequence[Any], argument: str) -> Ints:
        """Return the places of the columns that an argument gives by name or by position."""
        found = list(map(_positions(len(self.order), self.labels), columns))
        if unknown := [column for column, at in zip(columns, found, strict=True) if at is None]:
            raise ValueError(f"{argument}: the model has no column {list_some(unknown)}.")
        return self.rank[np.array(found, dtype=int)]

    def describe(self, places: Ints | Mask) -> str:
        """Name the columns at these places in group order."""
        return describe_columns(np.sort(self.order[places]), self.labels)

    def describe_group_at(self, place: int) -> str:
        """Name the group that holds this place in group order."""
        group = int(np.searchsorted(self.bounds, place, side="right")) - 1
        columns = self.order[self.bounds[group] : self.bounds[group + 1]]
        return f"group {self.names[group]!r} ({describe_columns(columns, self.labels)})"


def describe_columns(positions: Iterable[int], labels: Sequence[Hashable] | None) -> str:
    names = [int(i) if labels is None else labels[i] for i in positions]
    return f"column{'s' * (len(names) != 1)} {list_some(names)}"


def label_key(label: Hashable) -> str:
    """What columns are matched by: their text, which also survives saving."""
    if isinstance(label, tuple):
        return str([label_key(part) for part in label])
    return str(label.item() if isinstance(label, np.number) else label)


def positions_by_name(names: pd.Index, labels: Sequence[Hashable]) -> list[int] | None:
    """Return where each label is among the names, or None unless they are the same set."""
    known = {name: i for i, name in enumerate(names)}
    found = [known.get(label, known.get(_as_saved(label), -1)) for label in labels]
    return found if len(names) == len(labels) and -1 not in found else None


def _as_saved(label: Hashable) -> Hashable:
    """Return a label as a saved model has it, which for one such as a Period is its text."""
    if isinstance(label, tuple):
        return tuple(map(_as_saved, label))
    return label if isinstance(label, Real | pd.Timestamp) or type(label) is date else str(label)


def list_some(names: Sequence[Any]) -> str:
    shown = ", ".join(map(repr, names[:5]))
    return shown if len(names) <= 5 else f"{shown} and {len(names) - 5:,} more"


def resolve_groups(groups: GroupsArgument, p: int, labels: Sequence[Hashable] | None) -> Grouping:
    if groups is None:
        return _from_sizes([p], p, labels)
    if isinstance(groups, str):
        if groups == "ordered":
            return Grouping(np.arange(p), np.ones(p, dtype=int), range(p), labels)
    elif isinstance(groups, Mapping):
        return _from_mapping(groups, p, labels)
    elif _is_ordered_collection(groups):
        if isinstance(groups, pd.Series) and labels is not None:
            groups = groups.iloc[positions_by_name(groups.index, labels) or slice(None)]
        items: list[Any] = list(groups)
        if all(_is_integer(item) for item in items):
            return _from_sizes([int(size) for size in items], p, labels)
        if all(isinstance(item, str) for item in items):
            return _from_labels(items, p, labels)
    raise ValueError(
        "groups must be None, 'ordered', a sequence of integer sizes, a sequence with a string "
        f"label for each column, or a mapping from names to columns; got {groups!r:.80}."
    )


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_ordered_collection(value: Any) -> bool:
    """A set has no order, and an iterator would be empty at the second fit."""
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) == 1
    return sized and not isinstance(value, set | frozenset | bytes)


def _from_sizes(sizes: list[int], p: int, labels: Sequence[Hashable] | None) -> Grouping:
    hint = " Integers are sizes; to label each column, use strings." if len(sizes) == p else ""
    for group, size in enumerate(sizes):
        if size < 1:
            raise ValueError(f"groups: group {group} is empty; its size is {size}.{hint}")
    if sum(sizes) != p:
        raise ValueError(
            f"groups: the sizes add up to {sum(sizes)}, but there are {p} columns.{hint}"
        )
    return Grouping(np.arange(p), np.array(sizes), range(len(sizes)), labels)


def _from_labels(tags: list[str], p: int, labels: Sequence[Hashable] | None) -> Grouping:
    if len(tags) != p:
        raise ValueError(f"groups has {len(tags)} labels, but there are {p} columns.")
    numbers = {str(tag): number for number, tag in enumerate(dict.fromkeys(tags))}
    owners = np.array([numbers[tag] for tag in tags])
    return Grouping(np.argsort(owners, kind="stable"), np.bincount(owners), list(numbers), labels)


def _positions(p: int, labels: Sequence[Hashable] | None) -> Callable[[Any], int | None]:
    """Return the function that finds a column by name, or else by position."""
    known: dict[Hashable, int] = {label: i for i, label in enumerate(labels or ())}
    places = {} if any(map(_is_integer, known)) else {i: i for i in range(p)}
    known = places | {_as_saved(label): i for label, i in known.items()} | known

    def find(column: Any) -> int | None:
        if not isinstance(column, Hashable) or isinstance(column, bool | np.bool_):
            return None
        return known.get(column, known.get(_as_saved(column)))

    return find


def _from_mapping(groups: Mapping[Any, Any], p: int, labels: Sequence[Hashable] | None) -> Grouping:
    find = _positions(p, labels)
    # Here an integer is a position even beside a name such as 2.0, unless the names are integers.
    by_integer = find if any(map(_is_integer, labels or ())) else _positions(p, None)
    owners: dict[int, Hashable] = {}
    sizes = []
    for name, columns in groups.items():
        single = isinstance(columns, str) or not isinstance(columns, Iterable)
        members = [columns] if single else list(columns)
        if not members:
            raise ValueError(f"groups: group {name!r} is empty.")
        for column in members:
            at = by_integer(column) if _is_integer(column) and column < p else find(column)
            if at is None:
                raise ValueError(f"groups: group {name!r} lists {column!r}, which is no column.")
            if at in owners:
                raise ValueError(
                    f"groups: {describe_columns([at], labels)} is in group {owners[at]!r} and "
                    f"again in group {name!r}."
                )
            owners[at] = name
        sizes.append(len(members))
    if len(owners) < p:
        left_out = [i for i in range(p) if i not in owners]
        raise ValueError(f"groups: no group has {describe_columns(left_out, labels)}.")
    return Grouping(np.array(list(owners)), np.array(sizes), list(groups), labels)
