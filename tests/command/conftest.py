import io
import shlex

import pandas as pd
import pytest

from bcd._command import main


@pytest.fixture
def run(frame, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("table.csv", index_label="row")

    def run(line, status=0):
        try:
            exit_status = main(shlex.split(line))
        except SystemExit as exit_:
            exit_status = exit_.code
        assert exit_status == status
        return capsys.readouterr()

    run.capture = capsys.readouterr
    run.table = lambda line: pd.read_csv(io.StringIO(run(line).out), index_col=0)
    return run
