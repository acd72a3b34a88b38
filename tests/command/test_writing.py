"""What the command and `save` write costs the user no file, whatever goes wrong."""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bcd

FIT = "fit table.csv --lambda1 0.2 --lambda2 0.1 --out"
WRITTEN = ["model.npz", "edges.csv", "effects.csv", "columns.csv", "precision.mtx"]
COMMAND = [sys.executable, "-P", "-m", "bcd"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and signals")


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("has_model", [False, True])
@pytest.mark.parametrize(
    ("name", "flags"),
    [("validation.csv", "--select predict"), ("edges.csv", ""), ("outliers.csv", "--outliers")],
)
def test_the_input_is_never_replaced(run, has_model, name, flags):
    if has_model:
        run(f"{FIT} .")
    shutil.copy("table.csv", name)
    before = contents()
    assert f"{name}, which is the table to fit" in run(f"fit {name} {flags} --out .", 1).err
    assert contents() == before


@posix
def test_nor_is_it_under_another_name(run, monkeypatch):
    run(f"{FIT} out")
    Path("out/edges.csv").unlink()
    Path("out/edges.csv").symlink_to("../table.csv")
    before = contents()
    assert "is the table to fit" in run(f"{FIT} out", 1).err
    with open("table.csv") as table:
        monkeypatch.setattr(sys, "stdin", table)
        assert "is the table to fit" in run("fit - --out out", 1).err
    assert contents() == before


@pytest.mark.parametrize("name", ["model.npz", "columns.csv", "loadings.csv"])
def test_a_folder_without_an_earlier_model_keeps_its_files(run, name):
    with open(name, "wb") as file:
        np.savez(file, mine=np.arange(3))
    before = contents()
    error = run("fit table.csv --select predict --factors 1 --out .", 1).err
    assert f"{name}, which is not from an earlier fit" in error
    assert contents() == before


def test_a_file_that_is_named_like_a_result_is_pointed_out(run):
    shutil.copy("table.csv", "validation.csv")
    assert "validation.csv, which is no result of a fit" in run(f"{FIT} .").err
    assert Path("validation.csv").read_bytes() == Path("table.csv").read_bytes()


@pytest.mark.parametrize("step", ["fsync", "replace", "link"])
@pytest.mark.parametrize("fault", ["full disk", "Ctrl-C"])
def test_a_fault_at_any_step_leaves_the_old_results_or_the_new(run, monkeypatch, step, fault):
    run(f"{FIT} out --group-size 5")
    new = {path.name: content for path, content in contents("out").items()}
    original = getattr(os, step)
    for failing in range(4 + (step != "link")):
        run(f"{FIT} out")
        before, calls = contents(), itertools.count()

        def faulty(*arguments, calls=calls, failing=failing):
            if next(calls) == failing:
                if fault == "full disk":
                    raise OSError(errno.ENOSPC, "No space left on device")
                signal.raise_signal(signal.SIGINT)
            return original(*arguments)

        # A signal waits for the renames, and a copy stands in for a link.
        is_finished = step == "link" or (step, fault) == ("replace", "Ctrl-C")
        status = 130 if fault == "Ctrl-C" else int(not is_finished)
        with monkeypatch.context() as patch:
            patch.setattr(os, step, faulty)
            error = run(f"{FIT} out --group-size 5", status).err
        if is_finished:
            assert {path.name for path in contents("out")} == set(new)
            assert Path("out/precision.mtx").read_bytes() == new["precision.mtx"]
            assert bcd.load("out/model.npz").groups == [5, 5, 5]
        else:
            assert contents() == before
        if status == 1:
            assert f"{Path('out', WRITTEN[failing])}: No space" in error


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_that_ends_the_process_leaves_nothing_behind(run, name):
    run(f"{FIT} out")
    before = contents()
    script = (
        "import os, signal, bcd._command; signal.signal(signal.SIGHUP, signal.SIG_DFL);"
        f"os.fsync = lambda _: signal.raise_signal(signal.{name}); bcd._command.main()"
    )
    ended = subprocess.run([sys.executable, "-P", "-c", script, *FIT.split(), "out"])
    assert ended.returncode == -getattr(signal, name)
    assert contents() == before


def test_a_handler_of_the_programs_own_does_not_stop_a_save(scattered, tmp_path, monkeypatch):
    seen = []
    earlier = signal.signal(signal.SIGTERM, lambda *_: seen.append("handled"))
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    try:
        scattered.save(tmp_path / "model.npz")
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert seen == ["handled"]
    assert bcd.load(tmp_path / "model.npz").lambda1_ == scattered.lambda1_


@posix
def test_save_keeps_the_mode_and_refuses_what_is_no_writable_file(scattered, tmp_path):
    (path := tmp_path / "model.npz").touch(mode=0o600)
    scattered.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        scattered.save(path)
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(OSError, match="a pipe"):
        scattered.save(pipe)
    assert pipe.is_fifo()
    assert set(tmp_path.iterdir()) == {path, pipe}


def test_ctrl_c_during_the_imports_is_quiet():
    script = """
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupter:
    def find_spec(self, name, *_):
        if name == "numpy":
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Interrupter())
sys.argv = ["bcd", "demo"]
runpy.run_module("bcd")
sys.modules["bcd._command"].main()
"""
    ended = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (130, "bcd: error: interrupted\n")


def test_without_standard_error_the_notes_are_dropped(run, monkeypatch):
    run(f"{FIT} out")
    expected = run("impute out/model.npz table.csv")
    assert "row labels" in expected.err
    monkeypatch.setattr(sys, "stderr", None)
    assert run("impute out/model.npz table.csv").out == expected.out
    sys.stderr.close()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_standard_output_is_named(run):
    run(f"{FIT} out")
    with open("/dev/full", "w") as full:
        line = [*COMMAND, "impute", "out/model.npz", "table.csv"]
        ended = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert ended.returncode == 1
    assert ended.stderr.endswith("bcd: error: standard output: No space left on device\n")


def test_a_fit_without_select_recommends_predict(run):
    assert "--select predict is recommended" in run("fit table.csv --out out").out
    assert "recommended" not in run("fit table.csv --select bic --out out").out
