"""The fitted model: a Gaussian, the labels of its columns, and its saved form.

Everything here is in *group order*, in which the columns stand group by group. Only `labelled.py`
knows the user's order. A missing cell is called a *hole*.
"""
