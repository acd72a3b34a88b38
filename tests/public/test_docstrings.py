"""Every public class and function has an example that runs, and every method its parameters."""

import doctest
import inspect

import numpy as np
import pandas as pd
import pytest

import bcd

MODULES = bcd, bcd.baselines, bcd.datasets, bcd.metrics, bcd.plot
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
PUBLIC = [member for member in PUBLIC if not inspect.ismodule(member)]
every_name = pytest.mark.parametrize("member", PUBLIC, ids=lambda member: member.__name__)


@every_name
def test_the_example_runs(member, tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    names = {"bcd": bcd, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(member), names, member.__name__, None, 0
    )
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    pyplot.close("all")
    assert result.attempted > 0 == result.failed


@every_name
def test_every_parameter_is_described(member):
    methods = (
        inspect.getmembers(member, inspect.isfunction)
        if inspect.isclass(member)
        else [("", member)]
    )
    for name, method in methods:
        if method.__module__.startswith("bcd") and not name.startswith("_"):
            described = inspect.getdoc(method).partition("Parameters\n---")[2]
            parameters = set(inspect.signature(method).parameters) - {"self"}
            assert {own for own in parameters if own not in described} == set(), name
