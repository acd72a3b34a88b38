"""The choice of penalties, weights and factors.

What is tried, and when that stops, is all in `path.py` for IC and CV, and in `auto.py` for Auto.
Both ask `trials.py` for scores, which has whatever is lacking fitted and scored. `choice.py`
runs a search from its folds to the final fit.
"""
