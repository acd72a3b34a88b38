"""The choice of penalties, weights and factors, and the fit of what is chosen.

`selection.py` runs a search from its folds to the final fit, and is the place to start reading.
A search (`auto.py`, or `path.py` for IC and CV) sees only candidates and their results, which it
gets from `evaluator.py`. Behind that, `experiment.py` has each candidate fitted (`fitting.py`,
from `starts.py`) and scored (`scoring.py`). `assembly.py` turns a fit into a Gaussian.
"""
