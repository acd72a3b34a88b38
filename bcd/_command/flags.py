"""The subcommands and their flags."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from . import actions


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bcd: error: {' '.join(message.split())} (see {self.prog} --help)\n")


def _count(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}")
    return int(text)


def _groups(text: str) -> str | list[int]:
    return text if text == "ordered" else [_count(size) for size in text.split(",")]


def _separator(text: str) -> str:
    separator = "\t" if text in ("tab", r"\t") else text
    if len(separator) != 1 or not separator.isascii():
        raise argparse.ArgumentTypeError(f"expected one ASCII character or 'tab', got {text!r}")
    return separator


def _add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", type=Path, help="a CSV or TSV file with one observation a row")
    reading = parser.add_argument_group("reading the table (detected unless given)")
    reading.add_argument("--encoding", help="for example utf-8 or cp1250")
    reading.add_argument("--sep", type=_separator, help="the character between cells, or 'tab'")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    reading.add_argument("--skip-rows", type=_count, metavar="N", help="lines above the table")
    reading.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="the first row has column names"
    )
    labels = reading.add_mutually_exclusive_group()
    labels.add_argument(
        "--index-col", metavar="COLUMN", help="the row labels: a name, or a position from 0"
    )
    labels.add_argument("--no-index", action="store_true", help="every column is data")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_table(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    groups = parser.add_mutually_exclusive_group()
    groups.add_argument(
        "--groups", type=_groups, metavar="SIZES", help="like 17,26,11, or 'ordered'; default: one"
    )
    groups.add_argument("--group-size", type=_count, metavar="N", help="equal groups of N columns")
    parser.add_argument(
        "--select",
        choices=["bic", "ebic", "likelihood", "forecast"],
        help="how to choose the penalties; the last two cross-validate (default: bic)",
    )
    parser.add_argument(
        "--no-shuffle", action="store_true", help="cross-validate on runs of rows, as for a series"
    )
    parser.add_argument("--lambda1", type=float, help="fix the penalty across groups")
    parser.add_argument("--lambda2", type=float, help="fix the penalty within groups")
    parser.add_argument("--penalty", choices=["scaled", "plain", "convex"], default="scaled")
    parser.add_argument("--bandwidth", type=_count, metavar="N", help="look back N groups at most")
    parser.add_argument("--max-iter", type=_count, default=100, metavar="N")
    parser.add_argument("--jobs", type=int, default=-1, metavar="N", help="threads (default: all)")
    parser.add_argument("--plot", action="store_true", help="also write pictures")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="bcd", description="Sparse precision matrices for ordered groups.")
    parser.add_argument("--version", action="version", version=version("block-cholesky"))
    commands = parser.add_subparsers(required=True, metavar="{fit,forecast,demo}")

    fit = commands.add_parser("fit", help="write model.npz, edges.csv and precision.mtx")
    _add_fit(fit)
    fit.set_defaults(action=actions.fit)

    forecast = commands.add_parser("forecast", help="print a table's missing columns as CSV")
    forecast.add_argument("model", type=Path, help="a model.npz written by bcd fit")
    _add_table(forecast)
    forecast.set_defaults(action=actions.forecast)

    demo = commands.add_parser("demo", help="fit simulated data, and compare with the truth")
    demo.set_defaults(action=actions.demo)
    return parser
