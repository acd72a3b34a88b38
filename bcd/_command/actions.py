"""What each subcommand does."""

import sys
import time
from argparse import Namespace
from dataclasses import fields
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

from .._estimators.base import Estimator
from .._estimators.cv import BlockCholeskyCV
from .._estimators.fixed import BlockCholesky
from .._estimators.ic import BlockCholeskyIC
from .._estimators.load import load
from .._tables.layout import ReadingOptions
from .._tables.table import read_table
from ..datasets import make_staged
from .output import describe, to_csv, write_results


def _reading_options(arguments: Namespace) -> ReadingOptions:
    return ReadingOptions(*(getattr(arguments, field.name) for field in fields(ReadingOptions)))


def fit(arguments: Namespace) -> None:
    # What would only fail after a long fit is checked first.
    if arguments.plot and find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: pip install matplotlib")
    if any(path.exists() and not path.is_dir() for path in (arguments.out, *arguments.out.parents)):
        raise NotADirectoryError(f"--out must be a folder, but a file is at {arguments.out}.")

    groups = arguments.groups
    expected = sum(groups) if isinstance(groups, list) else None
    table = read_table(arguments.table, _reading_options(arguments), n_columns=expected)
    p = table.frame.shape[1]
    found = f"the table has {p} columns of data ({table.notes[-1]})"
    if expected not in (None, p):
        raise ValueError(f"--groups adds up to {expected}, but {found}.")
    if arguments.group_size is not None:
        if arguments.group_size == 0 or p % arguments.group_size:
            raise ValueError(f"--group-size {arguments.group_size} does not fit: {found}.")
        groups = [arguments.group_size] * (p // arguments.group_size)

    model, method = _estimator(arguments, groups)
    model.fit(table.frame if table.has_header else table.frame.to_numpy())
    edges = model.edges()
    written = write_results(model, edges, arguments.out, arguments.plot)
    print(f"table: {len(table.frame):,} rows x {p:,} columns", *table.notes, sep="\n")
    print(describe(model, edges, method))
    print(f"wrote: {', '.join(written)} in {arguments.out}")


def _estimator(arguments: Namespace, groups: Any) -> tuple[Estimator, str]:
    """The estimator that the flags ask for, and the name of how it sets the penalties."""
    settings = {
        "penalty": arguments.penalty,
        "bandwidth": arguments.bandwidth,
        "max_iter": arguments.max_iter,
        "n_jobs": arguments.jobs,
        "verbose": sys.stderr.isatty(),
    }
    given = {"lambda1": arguments.lambda1, "lambda2": arguments.lambda2}
    if arguments.no_shuffle and arguments.select in (None, "bic", "ebic"):
        raise ValueError("--no-shuffle is for a --select that cross-validates.")
    if None not in given.values():
        if arguments.select:
            raise ValueError("With both --lambda1 and --lambda2, --select has nothing to choose.")
        return BlockCholesky(groups, **given, **settings), "as given"
    settings |= {f"{name}s": [value] for name, value in given.items() if value is not None}
    select = arguments.select or "bic"
    if select in ("bic", "ebic"):
        return BlockCholeskyIC(groups, criterion=select, **settings), f"by {select.upper()}"
    settings["cv"] = KFold(5) if arguments.no_shuffle else 5
    return BlockCholeskyCV(groups, scoring=select, **settings), f"by cross-validated {select}"


def forecast(arguments: Namespace) -> None:
    model = load(arguments.model)
    labels = model._model.grouping.labels
    names = None if labels is None else [str(label) for label in labels]
    table = read_table(arguments.table, _reading_options(arguments), names=names, drop_blank=True)
    by_name = table.has_header and names is not None
    if not by_name and table.has_gaps:
        raise ValueError("Without column names, only the last columns may be left blank.")
    known = table.frame if by_name else table.frame.to_numpy()
    result = pd.DataFrame(model.forecast(known), index=table.frame.index)
    if not by_name:
        others = np.sort(model._model.grouping.order[known.shape[1] :])
        result.columns = model._model.column_index()[others]
    print(*table.notes, sep="\n", file=sys.stderr)
    sys.stdout.write(
        to_csv(result.reset_index(allow_duplicates=True) if table.has_labels else result)
    )


def demo(_: Namespace) -> None:
    groups, n = [50] * 10, 300
    X, truth = make_staged(groups, n + 200, random_state=0)
    print(f"table: {n} simulated rows x {sum(groups)} columns, in stages")
    start = time.perf_counter()
    model = BlockCholeskyIC(groups, criterion="ebic", verbose=sys.stderr.isatty()).fit(X[:n])
    seconds = time.perf_counter() - start
    edges = model.edges()
    print(describe(model, edges, "by EBIC"))
    print(f"search: {len(model.search_results_)} fits in {seconds:.1f} s")

    real = truth[edges["source"].to_numpy(), edges["target"].to_numpy()] != 0
    print(f"real edges: {real.mean():.0%} of all, {real[:2000].mean():.0%} of the strongest 2,000")
    early, late = np.hsplit(X[n:], [-groups[-1]])
    error = np.abs(np.asarray(model.forecast(early)) - late).mean()
    naive = np.abs(X[:n, -groups[-1] :].mean(axis=0) - late).mean()
    print(f"forecast of the last group in new rows: error {error:.2f}; by its mean, {naive:.2f}")
