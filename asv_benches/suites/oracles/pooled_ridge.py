"""A pooled ridge regression: the peer to beat where the same measures repeat over time.

Each group is regressed on the L before it, with one matrix for all groups, which is shrunk towards
one coefficient for each lag on a measure's own past. The residuals' correlation is shrunk linearly,
and scaled for each group. Every choice is made on one inner fold. Tables must be standardised.
"""

import numpy as np

LAGS, MOST_PREDICTORS = (1, 2, 3, 4, 6, 8, 14), 2500
RIDGES = np.geomspace(1e-5, 1e3, 25)  # for each window
SHRINKAGES, SCALES = np.geomspace(1e-4, 1, 25), np.geomspace(0.25, 16, 37)


def _windows(rows, n_lags):
    """Return the predictors, by lag and measure, and the responses of all the windows."""
    _, n_times, q = rows.shape
    lagged = [rows[:, n_lags - lag : n_times - lag] for lag in range(1, n_lags + 1)]
    return np.stack(lagged, axis=2).reshape(-1, n_lags, q), rows[:, n_lags:].reshape(-1, q)


def _ridge_path(rows, n_lags):
    """Return a function from predictors and some ridges to the forecasts at each."""
    past, present = _windows(rows, n_lags)
    own = np.linalg.lstsq(past.transpose(0, 2, 1).reshape(-1, n_lags), present.ravel(), None)[0]
    flat, left = past.reshape(len(past), -1), present - own @ past
    if len(flat) > flat.shape[1]:
        squares, basis = np.linalg.eigh(flat.T @ flat)
        evidence = basis.T @ (flat.T @ left)
    else:
        squares, vectors = np.linalg.eigh(flat @ flat.T)
        basis, evidence = flat.T @ vectors, vectors.T @ left

    def forecasts(new, ridges):
        base, turned = own @ new, new.reshape(len(new), -1) @ basis
        return (base + turned / (squares + ridge * len(flat)) @ evidence for ridge in ridges)

    return forecasts


class _Noise:
    """The covariance of some groups' residuals, which are alike but for each group's scale."""

    def __init__(self, residuals):
        of_groups = np.mean(residuals**2, axis=(0, 2))[:, None]
        self._variances = of_groups * np.mean(residuals**2 / of_groups, axis=(0, 1))
        rows = (residuals / np.sqrt(self._variances)).reshape(-1, residuals.shape[2])
        _, values, self._directions = np.linalg.svd(rows, full_matrices=False)
        self._spectrum = values**2 / len(rows)

    def deviances(self, errors):
        """Return the first groups' total deviance in a mean row, at each shrinkage and scale."""
        n, n_groups, q = errors.shape
        variances = self._variances[:n_groups]
        rows = (errors / np.sqrt(variances)).reshape(-1, q)
        along = np.sum((rows @ self._directions.T) ** 2, axis=0)
        across, n_across = max(np.sum(rows**2) - along.sum(), 0), q - len(along)
        spectra = np.outer(1 - SHRINKAGES, self._spectrum) + SHRINKAGES[:, None]
        distances = (np.sum(along / spectra, axis=1) + across / SHRINKAGES) / n
        log_dets = n_groups * (np.log(spectra).sum(axis=1) + n_across * np.log(SHRINKAGES))
        log_dets += np.log(variances).sum()
        return log_dets[:, None] + distances[:, None] / SCALES + n_groups * q * np.log(SCALES)


class PooledRidge:
    def __init__(self, groups, split):
        """`split` is the inner fold: its training rows and its held-out rows."""
        self._shape, self._split = (-1, len(groups), groups[0]), split

    def fit(self, X):
        rows = X.reshape(self._shape)
        inner, held_out = (rows[part] for part in self._split)
        _, n_times, q = rows.shape
        allowed = [x for x in LAGS if x == 1 or (2 * x <= n_times and x * q <= MOST_PREDICTORS)]
        errors, paths = {}, {}  # the errors are summed over the rows, for each ridge and time
        for n_lags in allowed:
            paths[n_lags], (past, present) = _ridge_path(inner, n_lags), _windows(held_out, n_lags)
            misses = (np.abs(present - x) for x in paths[n_lags](past, RIDGES))
            errors[n_lags] = np.array([x.reshape(len(held_out), -1, q).sum((0, 2)) for x in misses])
        self._ridges = {x: RIDGES[errors[x].sum(axis=1).argmin()] for x in allowed}
        best = {x: errors[x][errors[x].sum(axis=1).argmin()] for x in allowed}

        def spans(most):
            """Yield each number of lags, and the times that have no room for more."""
            used = [x for x in allowed if x <= most]
            yield from zip(used, map(slice, used, [*used[1:], n_times]), strict=True)

        self.n_lags = min(
            allowed, key=lambda most: sum(best[x][: at.stop - x].sum() for x, at in spans(most))
        )
        self._spans = list(spans(self.n_lags))
        self._paths = paths
        self._train(inner)
        self._blends = [np.argmin(table) for table in self._deviances(held_out)]
        self._paths = {n_lags: _ridge_path(rows, n_lags) for n_lags, _ in self._spans}
        self._train(rows)
        return self

    def step_errors(self, X):
        """Return the error of each cell's forecast from the earlier groups."""
        errors = (rows := X.reshape(self._shape)).copy()
        for n_lags, times in self._spans:
            past, present = _windows(rows[:, : times.stop], n_lags)
            (forecast,) = self._paths[n_lags](past, [self._ridges[n_lags]])
            errors[:, times] = (present - forecast).reshape(errors[:, times].shape)
        return errors

    def deviance(self, X):
        tables = self._deviances(X.reshape(self._shape))
        return sum(x.flat[at] for x, at in zip(tables, self._blends, strict=True)) / X.shape[1]

    def _train(self, rows):
        """The first group has no past, so its covariance is pooled from the groups themselves."""
        self._noises = _Noise(rows), _Noise(self.step_errors(rows)[:, 1:])

    def _deviances(self, rows):
        parts = np.split(self.step_errors(rows), [1], axis=1)
        return [noise.deviances(part) for noise, part in zip(self._noises, parts, strict=True)]


def pooled_ridge_accuracy(table):
    """Return its deviance and step error on a `RealTable`."""
    rows = np.arange(len(table.train))
    is_held_out = rows // table.run % 5 == 0
    model = PooledRidge(table.groups, (rows[~is_held_out], rows[is_held_out])).fit(table.train)
    return model.deviance(table.test), np.abs(model.step_errors(table.test)[:, 1:]).mean()
