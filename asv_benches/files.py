"""Reading and writing tables as the command does, beside pandas. Both may use every core.

Each read is in a process of its own. Its memory is what it adds to that process's peak.
"""

import argparse
import io
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xlsxwriter
from scipy.io import mmwrite

from bcd import BlockCholesky
from bcd._command.output import write_csv, write_matrix
from bcd._common.files import write_files
from bcd._tables.options import Expected, ReadingOptions
from bcd._tables.table import read_table
from bcd.datasets import make_staged

from isolated import peak_gigabytes
from peer_solvers import timed

SHAPES = {
    "tall": (200_000, 100),
    "medium": (60_000, 60),
    "wide": (99, 15_616),
    "workbook": (20_000, 100),
}
FORMS = {"comma": {"sep": ",", "decimal": "."}, "semicolon": {"sep": ";", "decimal": ","}}


def table(shape: tuple[int, int], digits: int) -> pd.DataFrame:
    values = np.random.default_rng(0).normal(10, 5, shape).round(digits)
    labels = pd.Index([f"B{i}" for i in range(shape[0])], name="batch")
    return pd.DataFrame(values, labels, [f"x{i}" for i in range(shape[1])]).reset_index()


def cost(read: Callable[[], object]) -> tuple[float, float]:
    before, start = peak_gigabytes(), time.perf_counter()
    read()
    return time.perf_counter() - start, 1000 * (peak_gigabytes() - before)


def compare_reading(case: str, path: Path, theirs: Callable[[], object], n_runs: int) -> None:
    ours = partial(read_table, path, ReadingOptions(), Expected())
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        runs = [[pool.submit(cost, own).result() for own in (ours, theirs)] for _ in range(n_runs)]
    (seconds, memory), (peer_seconds, peer_memory) = np.median(runs, axis=0)
    ratios = f"{seconds / peer_seconds:.2f} | {memory:.0f} | {memory / peer_memory:.2f}"
    print(f"| {case} | {seconds:.3g} | {ratios} |", flush=True)


def text(name: str, folder: Path) -> None:
    for digits in (4, 15):
        write_csv(table(SHAPES[name], digits), content := io.StringIO())
        for form, marks in FORMS.items():
            spelling = str.maketrans(",.", marks["sep"] + marks["decimal"])
            (path := folder / "table.csv").write_text(content.getvalue().translate(spelling))
            case = "{:,} x {:,}, {}, {} decimals".format(*SHAPES[name], form, digits)
            compare_reading(case, path, partial(pd.read_csv, path, **marks), n_runs=7)


def workbook(name: str, folder: Path) -> None:
    frame, path = table(SHAPES[name], 15), folder / "table.xlsx"
    with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([list(frame), *frame.to_numpy().tolist()]):
            sheet.write_row(number, 0, row)
    theirs = partial(pd.read_excel, path, engine="openpyxl")
    compare_reading("{:,} x {:,}, .xlsx".format(*SHAPES[name]), path, theirs, n_runs=1)


def output(_: str, folder: Path) -> None:
    groups = [100] * 100
    X = make_staged(groups, 100, random_state=0)[0]
    model = BlockCholesky(groups, lambda1=0.5, lambda2=0.2, bandwidth=3).fit(
        pd.DataFrame(X).add_prefix("x")
    )
    frames = {"edges.csv": model.edges(), "a forecast": table(SHAPES["wide"], 15)}
    with open(os.devnull, "w") as nowhere:
        for name, frame in frames.items():
            ours = timed(partial(write_csv, frame, nowhere))[0]
            theirs = timed(partial(frame.to_csv, nowhere, index=False))[0]
            case = "writing {}, {:,} x {:,}".format(name, *frame.shape)
            print(f"| {case} | {ours:.3g} | {ours / theirs:.2f} | | |")
    matrix, path = model.sparse_precision_, folder / "precision.mtx"
    ours = timed(partial(write_files, {path: partial(write_matrix, matrix)}))[0]
    theirs = timed(partial(mmwrite, path, matrix))[0]
    print(
        f"| writing precision.mtx, {matrix.nnz:,} entries | {ours:.3g} | {ours / theirs:.2f} | | |"
    )


CASES = {"tall": text, "medium": text, "wide": text, "workbook": workbook, "output": output}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    print("| table | seconds | over pandas | MB | over pandas |\n| --- | --- | --- | --- | --- |")
    for name in parser.parse_args().cases:
        with tempfile.TemporaryDirectory() as folder:
            CASES[name](name, Path(folder))


if __name__ == "__main__":
    main()
