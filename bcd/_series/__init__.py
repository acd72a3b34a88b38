"""A vector autoregression for tables with a row for each time. See docs/method.md.

`table.py` sorts a table into `runs.py`'s evenly spaced runs. `selection.py` then takes a fit from
start to finish, and is the place to start reading: it cuts `windows.py`, takes out each measure's
`own_past.py`, and gives the rest to the solver and the search of the other estimators. The result
is a `process.py`, of which any stretch of times is an ordinary Gaussian.

Behind `model.py`, which has the labels and the units, all values are standardised.
"""
