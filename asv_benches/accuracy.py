"""Held-out accuracy of each criterion, and of two peers, on the real tables."""

import argparse
import warnings

import numpy as np
from sklearn.covariance import GraphicalLassoCV, LedoitWolf
from sklearn.model_selection import KFold

from bcd import BlockCholeskyCV, BlockCholeskyIC

from suites.oracles.real_tables import TABLES, RealTable, load_table

OURS = {
    "BIC": BlockCholeskyIC(),
    "EBIC": BlockCholeskyIC(criterion="ebic"),
    "CV, likelihood": BlockCholeskyCV(),
    "CV, likelihood, `cv=KFold(5)`": BlockCholeskyCV(cv=KFold(5)),
    "CV, forecast": BlockCholeskyCV(scoring="forecast"),
}
PEERS = {"Ledoit-Wolf": LedoitWolf(), "`GraphicalLassoCV`": GraphicalLassoCV()}
# At p = 1,728 cross-validation takes too long on the default grid, so it gets a small one.
ON_BEIJING = {
    "BIC": OURS["BIC"],
    "EBIC": OURS["EBIC"],
    "CV, likelihood, 3 x 2 grid": BlockCholeskyCV(lambda1s=[0.4, 0.2, 0.1], lambda2s=[0.06, 0.02]),
    "CV, forecast, 3 x 1 grid": BlockCholeskyCV(
        lambda1s=[0.12, 0.06, 0.03], lambda2s=[1], scoring="forecast"
    ),
    "Ledoit-Wolf": PEERS["Ledoit-Wolf"],
}


def print_row(name: str, method: str, table: RealTable, precision: np.ndarray) -> None:
    centred, cut = table.test - table.train.mean(axis=0), -table.horizon
    errors = np.linalg.solve(precision[cut:, cut:], precision[cut:] @ centred.T)
    distance = np.sum(centred @ precision * centred) / len(centred)
    deviance = (distance - np.linalg.slogdet(precision)[1]) / len(precision)
    share = np.mean(precision[np.triu_indices_from(precision, 1)] != 0)
    cells = name, method, f"{np.abs(errors).mean():.3f}", f"{deviance:.3f}", f"{share:.0%}"
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    names = parser.parse_args().tables
    print("| table | method | forecast error | deviance | pairs linked |\n" + "| --- " * 5 + "|")
    for name in names:
        table = load_table(name)
        X, scale = table.train, table.train.std(axis=0)
        for method, model in (ON_BEIJING if name == "beijing" else OURS | PEERS).items():
            if method not in PEERS:
                precision = model.set_params(groups=table.groups).fit(X).precision_
            else:
                with warnings.catch_warnings(action="ignore"):
                    model.fit((X - X.mean(axis=0)) / scale)
                precision = model.precision_ / np.outer(scale, scale)
            print_row(name, method, table, precision)


if __name__ == "__main__":
    main()
