"""Small seeded fits that cover every route through a search. Run this to store their accuracy."""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.model_selection import KFold

from bcd import BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC
from bcd.datasets import make_staged

STORED = Path(__file__).parents[1] / "data" / "stored_fits.json"
N_NEW = 200


def table(groups, n, n_factors=0, missing=0, has_copies=False):
    """Training rows and new rows."""
    rng, p = np.random.default_rng(0), sum(groups)
    X = make_staged(groups, n + N_NEW, random_state=0)[0]
    X += rng.standard_normal((len(X), n_factors)) @ rng.standard_normal((n_factors, p))
    if has_copies:
        X[:, 7], X[:, -1], X[:, 2] = 3 * X[:, 1] + 1, X[:, -2] + X[:, 4], 5
    return np.where(rng.random((n, p)) < missing, np.nan, X[:n]), X[n:]


SMALL, WIDE = [6] * 4, [20] * 40
UNEVEN = 1 + np.add.outer(np.arange(24) % 3, np.arange(24) % 3)
Auto = partial(BlockCholeskyAuto, n_jobs=1)

# name: the estimator, the settings of its table, and whether the rows have weights
CASES = {
    "predict": (Auto(SMALL), {"n": 80}, False),
    "graph": (Auto(SMALL, goal="graph"), {"n": 150}, False),
    "factors": (Auto(SMALL), {"n": 60, "n_factors": 2}, False),
    "graph_factors": (Auto(SMALL, goal="graph", factors="auto"), {"n": 150, "n_factors": 2}, False),
    "few_holes": (Auto(SMALL), {"n": 80, "n_factors": 1, "missing": 0.05}, False),
    "many_holes": (Auto(SMALL, goal="graph"), {"n": 150, "missing": 0.25}, False),
    "row_weights": (Auto(SMALL, cv=KFold(4)), {"n": 80, "n_factors": 2}, True),
    "pair_weights": (Auto(SMALL, weights=UNEVEN, bandwidth=2), {"n": 80}, False),
    "copies": (Auto(SMALL, factors=0), {"n": 80, "has_copies": True}, False),
    "sampled": (Auto(WIDE), {"n": 40, "n_factors": 3}, False),
    "sampled_holes": (Auto(WIDE, bandwidth=2), {"n": 40, "missing": 0.05}, False),
    "sampled_pieces": (Auto([400] * 2, goal="graph", cv=3), {"n": 60}, False),
    "cv": (BlockCholeskyCV(SMALL, n_jobs=1), {"n": 80}, True),
    "cv_holes": (BlockCholeskyCV(SMALL, missing="em", n_jobs=1), {"n": 80, "missing": 0.1}, False),
    "ic": (BlockCholeskyIC(SMALL, n_jobs=1), {"n": 150}, False),
    "ic_holes": (BlockCholeskyIC(SMALL, missing="em", n_jobs=1), {"n": 150, "missing": 0.1}, False),
}


def measure(name):
    """Return a fit's accuracy on new rows."""
    model, settings, is_weighted = CASES[name]
    train, new = table(model.groups, **settings)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model.fit(train, sample_weight=np.linspace(0.2, 1, len(train)) if is_weighted else None)
    known = new.shape[1] - model.groups[-1]
    mean, std = model.forecast(new[:, :known], return_std=True)
    errors = np.abs(new[:, known:] - mean)
    return {
        "deviance": round(-2 * model.score(new) / new.shape[1], 4),
        "forecast error": round(errors.mean(), 4),
        "coverage": round(np.mean(errors <= 1.96 * std), 4),
    }


if __name__ == "__main__":
    STORED.write_text(json.dumps({name: measure(name) for name in CASES}, indent=2) + "\n")
