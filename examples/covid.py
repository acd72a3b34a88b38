"""Forecast the last two weeks of Covid counts in Virginia, leaving out one district at a time.

The table has a header, a district's name in each row, and then cumulative cases,
hospitalisations, deaths and tests for each week. Ours has the source and the period of the one
in Kang, Lian and Deng, but is not theirs: they use 34 districts without saying which, and the
test counts were revised later.
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, LeaveOneOut
from tqdm import tqdm

from bcd import BlockCholeskyIC, baselines
from bcd.metrics import average_prediction_error

WEEK, HORIZON = 4, 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", help="the path of the CSV file")
    parser.add_argument("--quick", action="store_true", help="5 folds, and no baselines")
    arguments = parser.parse_args()
    table = np.sqrt(pd.read_csv(arguments.table, index_col=0) + 0.25)
    early, late = table.iloc[:, :-HORIZON], table.iloc[:, -HORIZON:]

    methods = {"block Cholesky": BlockCholeskyIC([WEEK] * (table.shape[1] // WEEK))}
    if not arguments.quick:
        methods |= {name: getattr(baselines, name)() for name in baselines.__all__}
    splits = list((KFold(5) if arguments.quick else LeaveOneOut()).split(table))
    errors = {
        "the last known week": average_prediction_error(late, np.tile(early.iloc[:, -WEEK:], 2))
    }
    for name, method in methods.items():
        forecasts = [
            method.fit(table.iloc[train]).forecast(early.iloc[test])
            for train, test in tqdm(splits, desc=name, disable=None)
        ]
        errors[name] = average_prediction_error(late, pd.concat(forecasts))

    report = pd.DataFrame(errors, index=late.columns).T
    print("Mean absolute error of sqrt(count + 1/4), with penalties chosen by BIC")
    print(report.assign(mean=report.mean(axis=1)).round(2).to_string())


if __name__ == "__main__":
    main()
