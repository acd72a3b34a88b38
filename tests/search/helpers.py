"""Fits at given penalties of a problem that a test has prepared."""

from bcd._common.candidate import Candidate, Pass, Trim
from bcd._search.fitting import fit_whole


def one_pass(lambda1, lambda2, penalty="scaled", n_factors=0, flatten=False):
    return Candidate((Pass(penalty, None, lambda1, lambda2),), Trim(n_factors, flatten))


def solve(problem, lambda1, lambda2, penalty="scaled"):
    return fit_whole(problem, one_pass(lambda1, lambda2, penalty), 1).whole
