"""Runs the code on pages of the manual, in an empty folder and as a reader would.

    python tests/manual.py README.md docs/guide.md    # with any Python that has bcd
    python tests/manual.py --draw docs/guide.md       # and save the pictures that it shows

A page's Python blocks share their variables, and its `bcd` commands read the files that they wrote.
A block of text right after a block of Python is what that prints.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?(?:\n!\[[^]]*\]\((?P<picture>[^)]*)\))?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(e-?\d+)?")


def run_page(page, draw=False):
    """Run every block, and return what the page's warnings said."""
    variables, said = {"__name__": "__main__"}, []
    os.environ["MPLBACKEND"] = "Agg"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in BLOCK.finditer(page.read_text("utf-8")):
            if block["language"] == "sh":
                said += [run_command(line) for line in block["code"].splitlines()]
            elif "__main__" in block["code"]:  # it starts processes, which import it
                Path("script.py").write_text(block["code"], "utf-8")
                said.append(run_process([sys.executable, "script.py"]).stderr)
            else:
                said.append(run_python(block, variables))
            if plt := sys.modules.get("matplotlib.pyplot"):
                if block["picture"] and draw:
                    plt.savefig(page.parent / block["picture"], dpi=90, bbox_inches="tight")
                plt.close("all")
    return re.findall(r"(?:UserWarning|ConvergenceWarning|bcd: warning).*", "\n".join(said))


def run_python(block, variables):
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        exec(block["code"], variables)
    # The figures may differ in their last digits between machines, and so the spaces between them.
    for line in (block["printed"] or "").splitlines():
        assert line == "..." or words(line) in words(printed.getvalue()), printed.getvalue()
    return "\n".join(f"{warning.category.__name__}: {warning.message}" for warning in caught)


def words(text):
    return " ".join(NUMBER.sub("0", text).split())


def run_command(line):
    if not line.startswith("bcd "):  # installing and testing is left to .ci/run
        assert line[:1] in ("", "#") or line in (ROOT / ".ci" / "run").read_text("utf-8"), line
        return ""
    command, _, target = line.partition(" > ")
    ended = run_process([sys.executable, "-m", *shlex.split(command)])
    if target:
        Path(target).write_text(ended.stdout, "utf-8")
    return ended.stderr


def run_process(command):
    ended = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    assert ended.returncode == 0, f"{command}: {ended.stderr}"
    return ended


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="+", type=lambda name: Path(name).resolve())
    parser.add_argument("--draw", action="store_true")
    arguments = parser.parse_args()
    warned = [line for page in arguments.pages for line in run_page(page, arguments.draw)]
    sys.exit("\n".join(warned) or 0)
