"""
How the error falls with the rows
=================================

By Theorem 2 of Kang, Lian and Deng, the Frobenius error at a fixed model falls as 1 / sqrt(n). The
default penalties are of the order that the theorem asks for. Needs ``pip install matplotlib``.
"""

import matplotlib.pyplot as plt
import numpy as np

from bcd import BlockCholesky
from bcd.datasets import make_staged
from bcd.metrics import frobenius_loss

GROUPS = [20] * 5
SIZES = 250 * 4 ** np.arange(5)
REPLICATES = 10


def main() -> None:
    errors = np.zeros(len(SIZES))
    for seed in range(REPLICATES):
        X, truth = make_staged(GROUPS, int(SIZES[-1]), random_state=seed)
        for i, n in enumerate(SIZES):
            errors[i] += frobenius_loss(truth, BlockCholesky(GROUPS).fit(X[:n]).precision_)
    errors /= REPLICATES

    slopes = np.diff(np.log(errors), prepend=np.nan) / np.log(4)
    print("| n | Frobenius error | slope on a log scale |\n| --- | --- | --- |")
    for n, error, slope in zip(SIZES, errors, slopes, strict=True):
        print(f"| {n:,} | {error:.3f} | {'' if np.isnan(slope) else f'{slope:.2f}'} |")

    plt.loglog(SIZES, errors, "o-", label="measured")
    plt.loglog(SIZES, errors[-1] * np.sqrt(SIZES[-1] / SIZES), "--", label="1 / sqrt(n)")
    plt.gca().set(xlabel="rows", ylabel="Frobenius error")
    plt.legend()
    plt.show()


if __name__ == "__main__":
    main()
