"""`bcd fit` and `bcd demo`."""

import re
import shlex
import sys
import time
from argparse import Namespace
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.model_selection import KFold

from .._estimators.auto import BlockCholeskyAuto
from .._estimators.base import Estimator
from .._estimators.cv import BlockCholeskyCV
from .._estimators.fixed import BlockCholesky
from .._estimators.ic import BlockCholeskyIC
from .._inputs.arguments import check_n_jobs
from .._tables.options import Expected
from .._tables.table import ReadTable
from ..datasets import make_staged
from . import series
from .flags import Default
from .folder import check_folder
from .output import write_results
from .reading import read_to_fit

_GOALS = {"predict": "predict", "auto": "predict", "graph": "graph"}
_SHARED = {None: None, "auto": "auto", "yes": True, "no": False}
_ADVICE = (
    "chosen by BIC, the default: --select predict is recommended, or --select graph for a graph"
)


def fit(arguments: Namespace) -> None:
    # What would only fail after a long fit is checked first.
    if arguments.plot and find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib, the `plot` extra: pip install matplotlib")
    check_n_jobs(arguments.jobs)
    check_folder(arguments)
    (series.fit if arguments.series else _fit_groups)(arguments)


def _fit_groups(arguments: Namespace) -> None:
    if arguments.lags is not None:
        raise ValueError("--lags is for --series. For groups, set --bandwidth.")
    model = _estimator(arguments)
    ways = arguments.groups, arguments.group_size, arguments.group_by_name
    has_groups = any(way is not None for way in ways)
    expected = Expected(
        n_columns=None if arguments.long else _columns_in(arguments.groups),
        has_groups=has_groups,
        missing_allowed=model.missing == "em",
    )
    table = (training := read_to_fit(arguments, expected)).table
    (n, p), holes = table.frame.shape, int(np.isnan(table.frame.to_numpy()).sum())
    if holes and model.missing != "em":  # only a long table comes so far
        raise ValueError(
            f"--long leaves {holes:,} of the {n * p:,} cells missing. To fit it as it is, pass "
            "--select predict, or else --missing em."
        )
    model.set_params(groups=_groups(arguments, table) if has_groups else training.groups)
    model.fit(X := table.frame if table.has_header else table.frame.to_numpy())
    model._fitted = replace(model._model, reading=training.reading)
    labels = table.frame.iloc[:, :0].reset_index(drop=not table.has_labels, allow_duplicates=True)
    report = write_results(model, X, labels, arguments)

    missing = f", with {holes:,} missing cells ({holes / (n * p):.0%})" if holes else ""
    print(f"table: {n:,} rows x {p:,} columns{missing}", *table.notes, model.summary(), sep="\n")
    print(*report, sep="\n")
    line = shlex.join(["bcd", "forecast", str(arguments.out / "model.npz")])
    if arguments.select is None and isinstance(model, BlockCholeskyIC):
        print(_ADVICE)
    later = "times" if training.groups else "columns"
    print(f"to forecast: {line} TABLE, with a table like this one but for its later {later}")


def _columns_in(groups: Any) -> int | None:
    """The number of columns that `--groups` adds up to, if it gives sizes."""
    if groups in (None, "ordered"):
        return None
    return int(sum(groups.values() if isinstance(groups, dict) else groups))


def _groups(arguments: Namespace, table: ReadTable) -> Any:
    groups, size, p = arguments.groups, arguments.group_size, table.frame.shape[1]
    found = f"the table has {p} columns of data ({table.notes[-1]})"
    if arguments.group_by_name is not None:
        return _groups_by_name(arguments.group_by_name, table)
    if size is not None:
        if size == 0 or p % size:
            raise ValueError(f"--group-size {size} does not fit: {found}.")
        return [size] * (p // size)
    if (total := _columns_in(groups)) not in (None, p):
        raise ValueError(f"--groups adds up to {total}, but {found}.")
    if isinstance(groups, dict):
        return [name for name, count in groups.items() for _ in range(count)]
    return groups


def _groups_by_name(pattern: re.Pattern[str], table: ReadTable) -> list[str]:
    if not table.has_header:
        raise ValueError("--group-by-name needs column names, and the table has none.")
    labels = []
    for name in table.frame.columns:
        if not (match := pattern.search(name)):
            raise ValueError(
                f"--group-by-name {pattern.pattern} does not match the column {name!r}."
            )
        labels.append(next(filter(None, match.groups()), match[0]))
    return labels


def _estimator(arguments: Namespace) -> Estimator:
    implying = "--shared" if arguments.shared else "--robust" if arguments.robust else None
    select = arguments.select or (implying and "predict")
    given = {"lambda1": arguments.lambda1, "lambda2": arguments.lambda2}
    expects_holes = select in _GOALS or arguments.na or arguments.times
    settings = {
        "missing": arguments.missing or ("em" if expects_holes else "error"),
        "bandwidth": arguments.bandwidth,
        "max_iter": arguments.max_iter,
        "n_jobs": arguments.jobs,
        "verbose": sys.stderr.isatty(),
    }
    if arguments.no_shuffle and select in (None, "bic", "ebic"):
        raise ValueError("--no-shuffle is for a --select that cross-validates.")
    cv = KFold(5) if arguments.no_shuffle else 5
    if select in _GOALS:
        if set(given.values()) != {None} or not isinstance(arguments.penalty, Default):
            flag = f"--select {select}" if arguments.select else implying
            raise ValueError(f"{flag} chooses --penalty, --lambda1 and --lambda2 itself.")
        # Scripts read the precision.mtx of --select auto as the whole Ω.
        factors = 0 if arguments.factors is None and select == "auto" else arguments.factors
        goal, shared = _GOALS[select], _SHARED[arguments.shared]
        settings |= {"factors": factors, "shared": shared, "robust": arguments.robust}
        return BlockCholeskyAuto(goal=goal, cv=cv, **settings)
    if flag := "--factors" if arguments.factors is not None else implying:
        raise ValueError(f"{flag} is for --select predict or --select graph.")
    settings["penalty"] = str(arguments.penalty)
    if None not in given.values():
        if select:
            raise ValueError("With both --lambda1 and --lambda2, --select has nothing to choose.")
        return BlockCholesky(**given, **settings)
    settings |= {f"{name}s": [value] for name, value in given.items() if value is not None}
    if select in (None, "bic", "ebic"):
        return BlockCholeskyIC(criterion=select or "bic", **settings)
    return BlockCholeskyCV(scoring=select, cv=cv, **settings)


def demo(_: Namespace) -> None:
    groups, n = [50] * 10, 300
    X, truth = make_staged(groups, n + 200, random_state=0)
    print(f"table: {n} simulated rows x {sum(groups)} columns, in stages")
    start = time.perf_counter()
    model = BlockCholeskyAuto(groups, goal="graph", verbose=sys.stderr.isatty()).fit(X[:n])
    seconds = time.perf_counter() - start
    print(model.summary())
    print(f"search: BlockCholeskyAuto tried {len(model.search_results_)} points in {seconds:.1f} s")

    edges = model.edges()
    real = truth[edges["source"].to_numpy(), edges["target"].to_numpy()] != 0
    recall = 2 * real.sum() / (truth.nnz - sum(groups))
    print(f"real edges: {real.mean():.0%} of those found, and {recall:.0%} of all that there are")
    early, late = np.hsplit(X[n:], [-groups[-1]])
    error = np.abs(np.asarray(model.forecast(early)) - late).mean()
    naive = np.abs(X[:n, -groups[-1] :].mean(axis=0) - late).mean()
    print(f"forecast of the last group in new rows: error {error:.2f}; by its mean, {naive:.2f}")
