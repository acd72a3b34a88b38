"""The library's messages, with flags in place of Python's names."""

import re

_FLAGS = {
    r"pass missing=\"em\" \(--missing em\), or use BlockCholeskyAuto": (
        "pass --select predict, or else --missing em"
    ),
    r"BlockCholeskyAuto(\(goal='graph'\))? \((--select \w+)\)": r"\2",
    r"BlockCholeskyVAR \(--series\)": "--series",
    r"segment= if": "--segment if",
    r"unit= for": "--long UNIT,TIME for",
    r"Use fewer lags": "Use fewer --lags",
    r"BlockCholeskyAuto\(robust=True\)|robust=True": "--robust",
    r"use cross_val_outliers": "use bcd fit --outliers",
    r"cross_val_outliers": "--outliers",
    r"BlockCholeskyAuto": "--select predict",
    r"\bfactors=(\d+)": r"--factors \1",
    r"shared=True": "--shared yes",
    r"leave factors out": "leave --factors out",
    r"cv=KFold\(5\), or in the command with ": "",
    r"Each of (lambda[12])s": r"--\1",
    r"penalty='(\w+)'": r"--penalty \1",
    r"scoring='(\w+)'": r"--select \1",
    r"(?<![-\w])(lambda[12])s?=?(?=[\d ,.])(?! =)": r"--\1 ",
    r"\bmax_iter\b": "--max-iter",
    r"\bn_jobs\b": "--jobs",
    r"\b(set )?a bandwidth\b": r"\1--bandwidth",
    r"^cv\b": "Cross-validation",
    r"^groups:": "--groups:",
    r"Found array with (\d+) sample.*": r"The table has \1 row, and a fit needs at least 2.",
    r"^X\b": "The table",
    r"\bX(?= has| is|\.)": "the table",
    r", but fit takes.*": ", but it is read as one observation a row.",
}
_NAME = re.compile(r"((?<![=\w])'[^']*')")


def in_flags(message: str) -> str:
    """Quoted names stay as they are."""
    parts = _NAME.split(message)
    for i in range(0, len(parts), 2):
        for pattern, flag in _FLAGS.items():
            parts[i] = re.sub(pattern, flag, parts[i])
    return re.sub(r" +([ ,.])(?!\w)", r"\1", " ".join("".join(parts).split()))
