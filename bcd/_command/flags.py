"""The subcommands and their flags."""

import argparse
import re
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn


class Default(str):
    """A flag's value that the user did not give."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **kwargs
        )

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """argparse would take a value like -14,-7 for a flag."""
        words = list(sys.argv[1:] if args is None else args)
        for i in reversed(range(len(words) - 1)):
            if words[i] in ("--times", "--na") and re.match("-[^-]|-+$", words[i + 1]):
                words[i : i + 2] = [f"{words[i]}={words[i + 1]}"]
        words = ["--na= --" if word == "--na=--" else word for word in words]  # or it is dropped
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bcd: error: {' '.join(message.split())} (see {self.prog} --help)\n")


def _count(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}")
    return int(text)


def _factors(text: str) -> int | str:
    if text != "auto" and not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number or 'auto', got {text!r}")
    return text if text == "auto" else int(text)


def _groups(text: str) -> str | list[int] | dict[str, int]:
    if "=" not in text:
        return text if text == "ordered" else [_count(size) for size in text.split(",")]
    pairs = [part.rpartition("=") for part in text.split(",")]
    sizes = {name.strip(): _count(size) for name, _, size in pairs}
    if "" in sizes or 0 in sizes.values() or len(sizes) < len(pairs):
        raise argparse.ArgumentTypeError("each group needs a name of its own, and a size above 0")
    return sizes


def _pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except re.error as error:
        raise argparse.ArgumentTypeError(f"not a regular expression: {error}") from None


def _listed(text: str) -> list[str]:
    """Semicolons part what has commas of its own."""
    parts = [own.strip() for own in text.rstrip(";").split(";" if ";" in text else ",")]
    if not all(parts) or len(set(parts)) < len(parts):
        raise argparse.ArgumentTypeError(f"expected a list without gaps or repeats, got {text!r}")
    return parts


def _keys(text: str) -> list[str]:
    has_no_unit = text[:1] in (",", ";")
    if len(keys := [""] * has_no_unit + _listed(text[has_no_unit:])) not in (2, 3):
        raise argparse.ArgumentTypeError(
            f"expected two or three columns, like id,day; got {text!r}"
        )
    return keys


def _lags(text: str) -> int | list[int]:
    lags = [_count(lag) for lag in _listed(text.rstrip(","))]
    if 0 in lags:
        raise argparse.ArgumentTypeError(f"a lag is at least 1; got {text!r}")
    return lags if "," in text else lags[0]


def _separator(text: str) -> str:
    separator = "\t" if text in ("tab", r"\t") else text
    if len(separator) != 1 or not separator.isascii():
        raise argparse.ArgumentTypeError(f"expected one ASCII character or 'tab', got {text!r}")
    return separator


def _add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "table",
        type=Path,
        help="text, a workbook or Parquet, maybe compressed; - is standard input",
    )
    reading = parser.add_argument_group("reading the table (detected unless given)")
    reading.add_argument("--encoding", help="for example utf-8 or cp1250")
    reading.add_argument("--sep", type=_separator, help="the character between cells, or 'tab'")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    reading.add_argument("--skip-rows", type=_count, metavar="N", help="lines above the table")
    reading.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="the first row has column names"
    )
    reading.add_argument("--sheet", help="in a workbook: a name, or a position from 0")
    reading.add_argument(
        "--drop", action="append", metavar="COLUMN", help="leave a column out; may be repeated"
    )
    reading.add_argument(
        "--na",
        type=str.strip,
        action="append",
        metavar="VALUE",
        help="marks a missing cell; may be repeated",
    )
    reading.add_argument("--transpose", action="store_true", help="one observation a column")
    labels = reading.add_mutually_exclusive_group()
    labels.add_argument(
        "--index-col", metavar="COLUMN", help="the row labels: a name, or a position from 0"
    )
    labels.add_argument("--no-index", action="store_true", help="every column is data")
    labels.add_argument(
        "--long",
        type=_keys,
        metavar="UNIT,TIME[,MEASURE]",
        help="pivot rows for each unit and time, and maybe for each measure; with --series "
        "they are a panel, or one series if UNIT is left empty",
    )
    reading.add_argument(
        "--segment",
        type=_listed,
        metavar="COLUMNS",
        help="with --series: no lag crosses a change in these, such as the day",
    )
    reading.add_argument(
        "--times",
        type=_listed,
        metavar="FIRST,SECOND,...",
        help="with --long: the times in order; numbers and dates go to the nearest",
    )
    reading.add_argument(
        "--covariates",
        type=_listed,
        action="extend",
        metavar="COLUMNS",
        help="with --long: the columns that belong to the unit, as a first group",
    )


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_table(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    groups = parser.add_mutually_exclusive_group()
    groups.add_argument(
        "--groups",
        type=_groups,
        metavar="SIZES",
        help="like 17,26 or raw=17,press=26, or 'ordered' (default: one group)",
    )
    groups.add_argument("--group-size", type=_count, metavar="N", help="equal groups of N columns")
    groups.add_argument(
        "--group-by-name",
        type=_pattern,
        metavar="REGEX",
        help="a column's group is what this matches in its name, or its first (...) does",
    )
    parser.add_argument(
        "--select",
        choices=["predict", "graph", "auto", "bic", "ebic", "likelihood", "forecast"],
        help="how to choose the model: predict is best for predictions, and graph for a sparse "
        "graph; auto is not the fullest search, but predict without common factors (default: bic)",
    )
    parser.add_argument(
        "--factors",
        type=_factors,
        metavar="K|auto",
        help="the number of common factors (default: auto with predict, else 0)",
    )
    parser.add_argument(
        "--shared",
        choices=["auto", "yes", "no"],
        help="whether equal groups are times that share one model; it implies --select predict "
        "(default: auto with predict and three or more times, else no)",
    )
    parser.add_argument(
        "--series",
        action="store_true",
        help="each row is a time: fit a vector autoregression; it implies --select predict",
    )
    parser.add_argument(
        "--lags",
        type=_lags,
        metavar="N|LIST",
        help="with --series: the largest lag, or those to use, like 1,7 (default: chosen)",
    )
    parser.add_argument(
        "--robust",
        action="store_true",
        help="treat gross cells as missing, and list them in gross_cells.csv; it implies --select "
        "predict",
    )
    parser.add_argument(
        "--outliers",
        action="store_true",
        help="judge each row by a fit without it, in outliers.csv",
    )
    parser.add_argument(
        "--no-shuffle", action="store_true", help="cross-validate on runs of rows, as for a series"
    )
    parser.add_argument("--lambda1", type=float, help="fix the penalty across groups")
    parser.add_argument("--lambda2", type=float, help="fix the penalty within groups")
    parser.add_argument(
        "--penalty",
        choices=["scaled", "plain", "convex", "two-step"],
        default=Default("scaled"),
        help="the objective; two-step is the quickest (default: scaled)",
    )
    parser.add_argument(
        "--missing",
        choices=["error", "em"],
        help="what to do about missing cells (default: em with predict, graph, auto, --na or "
        "--times, else error)",
    )
    parser.add_argument("--bandwidth", type=_count, metavar="N", help="look back N groups at most")
    parser.add_argument(
        "--max-iter",
        type=_count,
        default=100,
        metavar="N",
        help="iterations of a fit (default: 100)",
    )
    parser.add_argument("--jobs", type=int, default=-1, metavar="N", help="threads (default: all)")
    parser.add_argument("--plot", action="store_true", help="also write pictures")


def _add_model_and_table(parser: argparse.ArgumentParser, with_std: bool) -> None:
    parser.add_argument("model", type=Path, help="a model.npz written by bcd fit")
    _add_table(parser)
    if with_std:
        parser.add_argument(
            "--std", action="store_true", help="add standard deviations, as NAME_std"
        )


def _add_draws(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--draws",
        type=_count,
        metavar="N",
        help="print N copies, numbered in a column 'draw', with random draws in place of the means",
    )


def make_parser() -> argparse.ArgumentParser:
    example = "bcd fit batches.csv --groups raw=17,press=26 --select predict --out results"
    parser = _Parser(
        prog="bcd",
        description="Sparse precision matrices for ordered groups.",
        epilog=f"example:\n  {example}",
    )
    parser.add_argument("--version", action="version", version=version("block-cholesky"))
    commands = parser.add_subparsers(required=True, dest="command")

    def command(name: str, does: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=does, description=does, epilog=f"example:\n  {example}"
        )

    _add_fit(command("fit", "write a model, with its edges, effects and precision", example))
    for name, does in (
        ("forecast", "print the columns that rows lack, or a series' next rows, as CSV"),
        ("impute", "print a table with its missing cells filled in, as CSV"),
        ("score", "print how unusual each row is, and in which group and column, as CSV"),
    ):
        own = command(name, does, f"bcd {name} results/model.npz new.csv > {name}.csv")
        _add_model_and_table(own, with_std=name != "score")
        if name == "impute":
            _add_draws(own)
        if name == "forecast":
            steps = "of a series (default: its blank last rows, or 1)"
            own.add_argument("--steps", type=_count, metavar="N", help=steps)
            limits = "add the probability of ending within limits, from rows of column,lower,upper"
            own.add_argument("--limits", type=Path, metavar="FILE", help=limits)
    command("demo", "fit simulated data, and compare with the truth", "bcd demo")
    return parser
