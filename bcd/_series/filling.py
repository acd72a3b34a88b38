"""A series with missing cells is fitted as filled with draws, which each new fit improves."""

import math
from dataclasses import replace

import numpy as np

from .._common.arrays import Floats
from .._common.candidate import Candidate, Pass, penalty_rate
from .holes import draw
from .process import Process
from .training import Training

# A round leaves about the missing share of the last one's bias. They go on until this is left.
_LEFT_BIAS, _MOST_ROUNDS = 0.02, 6
_FIRST_LAGS = 2  # more would slow every draw, and the winner's own rounds follow


def fill_first(training: Training, form: str) -> Floats:
    """Return all the values, with draws from a moderate fit to the training windows."""
    q, lags = training.filled.shape[1], training.lags[:_FIRST_LAGS]
    filled = draw(Process.of_start(training.start), training.runs)
    rate = min(penalty_rate(2 * q, len(training.ends)), 0.5)
    moderate = Candidate((Pass("two-step", None, rate, rate / 2),), n_lags=1, form=form)
    return fill_again(replace(training, filled=filled, lags=lags), moderate).filled


def fill_again(training: Training, candidate: Candidate) -> Training:
    """Fit a candidate and draw the holes from it, as often as their share calls for."""
    runs = training.runs
    share = float(np.clip(runs.is_missing[training.ends].mean(), 1e-9, 0.9))
    for _ in range(min(math.ceil(math.log(_LEFT_BIAS, share)), _MOST_ROUNDS)):
        fit = training.fit_all(candidate)
        if fit is None or (process := training.as_process(candidate, fit)).explodes:
            break
        means = training.row_means(candidate)
        filled = draw(process, runs.less(means)) + means
        training = replace(training, filled=np.where(runs.is_missing, filled, runs.values))
    return training
