"""Some rows of a series, and the fit of any candidate to them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._common.candidate import Candidate
from .._parallel.threads import count_threads
from .._search.fitter import Fitted, Fitter, Job
from .._search.fitting import fit_candidates
from .._solver.layout import Batch
from .._solver.problem import Stopping
from .._solver.solution import Solution, TooDense
from .._solver.workers import solve_alone
from .cointegration import Relations, can_find_relations, find_relations
from .means import UnitMeans
from .own_past import Form, fit_own_past, form_of, growth_rates, in_levels, own_products
from .process import Process, Start
from .regression import Regression
from .runs import Runs
from .windows import Windows

_KEPT_CELLS = 2**24  # of the regressions that are kept for later candidates
# A random walk has no usual level, so the first row of a run is allowed this many times the
# variance. Otherwise a run of new rows from a trend would begin with an outlier.
_DIFFUSE = 100
# A sample of the targets has so many cells, but no fewer columns than this, in pieces of this size.
_SAMPLED_CELLS, _FEWEST_TARGETS, _PIECE = 50_000, 64, 8


class Settings(NamedTuple):
    stopping: Stopping
    n_jobs: int | None
    verbose: bool


@dataclass(frozen=True)
class Training:
    """The windows that end at `ends`, and the fits to them.

    It remembers their regressions and solutions, so it is not thread-safe. A copy made by
    `replace` remembers nothing, so it may have other values, windows or lags.
    """

    runs: Runs  # as they were observed
    filled: Floats  # their values, with a draw in each hole
    ends: Ints
    lags: Ints  # all that a candidate may use
    start: Start
    settings: Settings
    n_lags_in_units: int | None = None  # how many of them go with the units' own means, if not all
    n_relations: int = 0  # cointegrating ones, as `with_cointegration` counts them
    gain_of_relations: float = 0  # in deviance, in all the rows
    _windows: dict[bool, tuple[Windows, Floats]] = field(default_factory=dict, init=False)
    _fitters: dict[tuple[Form, int], tuple[Regression, Fitter]] = field(
        default_factory=dict, init=False
    )

    @cached_property
    def unit_means(self) -> UnitMeans:
        """The units' means, in the rows up to each one's last window."""
        units = self.runs.units
        lasts = np.full(units[-1] + 1, -1)
        lasts[units[self.ends]] = self.ends
        rows = np.arange(len(units)) <= lasts[units]
        slopes = self.first_slopes(has_unit_means=True)[0]
        return UnitMeans.of(self.runs.values[rows], units[rows], len(lasts), slopes)

    def own_past(self, form: Form) -> Floats:
        """Return each measure's coefficients on its own lags, whether or not they explode."""
        windows, products = self.centred_windows(form.has_unit_means)
        return fit_own_past(products, windows.n_samples, form)

    def centred_windows(self, has_unit_means: bool) -> tuple[Windows, Floats]:
        """Return the windows about the units' means or a common one, and their `own_products`."""
        if has_unit_means not in self._windows:
            windows = Windows(self.filled, self.ends, self.lags)
            if has_unit_means:
                lags = self.lags[: self.n_lags_in_units]
                windows = Windows.within_units(self.filled, self.ends, lags, self.runs.units)
            self._windows[has_unit_means] = windows, own_products(windows)
        return self._windows[has_unit_means]

    def pose(self, candidate: Candidate) -> tuple[Regression, Fitter]:
        """Return the regression of a candidate's form and lags, and its fitter."""
        key = form, n_lags = form_of(candidate), candidate.n_lags or 1
        if (found := self._fitters.pop(key, None)) is None:
            while sum(x.problem.design.rows.size for x, _ in self._fitters.values()) > _KEPT_CELLS:
                del self._fitters[next(iter(self._fitters))]  # the one unused for longest
            windows, seen = self.centred_windows(form.has_unit_means)[0], self._seen_share
            own = next((x.own for x, _ in self._fitters.values() if x.form == form), None)
            if own is None:  # a root above 1 is moved to 1
                own = self.own_past(form)
                own /= np.maximum(growth_rates(own, windows.lags), 1) ** windows.lags[:, None]
            relations = (
                self._relations.weights[:, : self.n_relations] if form.has_relations else None
            )
            stopping = self.settings.stopping
            regression = Regression(windows, form, own, n_lags, stopping, seen, relations)
            found = regression, Fitter(regression.problem, remembers=True)
        self._fitters[key] = found
        return found

    @cached_property
    def _relations(self) -> Relations:
        return find_relations(Windows(self.filled, self.ends, self.lags[:2]))

    def with_cointegration(self) -> "Training":
        """Return the same, with the number of cointegrating relations that these windows show."""
        n, q = len(self.ends) * self._seen_share**2, self.filled.shape[1]
        if not (can_find_relations(n, q) and len(self._relations.gains)):
            return self
        count = self._relations.count(n)
        return replace(
            self, n_relations=count, gain_of_relations=self._relations.gains[:count].sum() / q
        )

    @cached_property
    def _seen_share(self) -> float:
        return float(1 - self.runs.is_missing[self.ends].mean())

    def fit(self, candidate: Candidate, batches: Sequence[Batch], rough: bool = True) -> Fitted:
        """Fit a candidate to some of its targets; if `rough`, only well enough to score it.

        It starts from any remembered fit. Afterwards this is the only fit of the candidate that is
        remembered, so the weights of a later pass come from these targets alone.
        """
        fitter, plain = self.pose(candidate)[1], Candidate(candidate.passes)
        if len(plain.passes) > 1:
            self._fit_source(candidate, batches)
        if not rough:  # a remembered pilot is rough too, so it is no more than a start
            for parts in fitter.solutions.values():
                parts[:] = [replace(part, pilot=None) for part in parts]
        known = fitter.solutions.setdefault(plain, [])
        n_known = len(known)
        job = Job(fitter, plain, batches, rough)
        solve = partial(solve_alone, n_jobs=self.settings.n_jobs)
        ((_, fitted),) = fit_candidates([job], solve, count_threads(self.settings.n_jobs))
        del known[:n_known]  # they have served as a start
        return fitted

    def sample_targets(self, targets: Batch) -> list[Batch]:
        """Return enough of the targets to judge A by, spread along them."""
        stride = targets.size // max(_SAMPLED_CELLS // len(self.ends), _FEWEST_TARGETS)
        return targets.pieces(_PIECE)[::stride] if stride > 1 else [targets]

    def _fit_source(self, candidate: Candidate, batches: Sequence[Batch]) -> None:
        """Leave the fitter remembering the fit from which the last pass learns its weights."""
        regression, fitter = self.pose(candidate)
        if candidate.last.reweighting == "pooled":  # these are means, so a sample is enough
            batches = self.sample_targets(regression.targets)
        known = fitter.solutions.get(Candidate(candidate.earlier.passes), ())
        if {(part.first, part.end) for part in known} != {(x.first, x.end) for x in batches}:
            self.fit(candidate.earlier, batches)

    def fit_all(self, candidate: Candidate, rough: bool = True) -> Solution | None:
        """Return a candidate's fit of all the targets, or None if it has no solution."""
        fitted = self.fit(candidate, [self.pose(candidate)[0].targets], rough)
        if isinstance(fitted.failure, TooDense):
            raise fitted.failure.error("the noise", candidate.last.lambda2)
        return None if fitted.failure else fitted.solutions[0]

    def as_process(self, candidate: Candidate, fit: Solution) -> Process:
        """Return the process of a candidate's fit of all the targets."""
        regression, start = self.pose(candidate)[0], self.start
        if regression.form.is_differenced:
            change = 2 * (1 - start.slope) * start.first_variance
            start = Start(_DIFFUSE * start.first_variance, np.ones(fit.size), change)
        return regression.as_process(fit, start)

    def row_means(self, candidate: Candidate) -> Floats | float:
        """Return the mean of each row's unit, if the candidate gives the units their own."""
        return self.unit_means.means[self.runs.units] if form_of(candidate).has_unit_means else 0

    def first_slopes(self, has_unit_means: bool = False) -> tuple[Floats, Floats]:
        """Return each measure's slope on its first lag alone, and the standard error."""
        windows, products = self.centred_windows(has_unit_means)
        products = in_levels(products[:, :2, :2])
        squares = products[:, 1, 1].clip(1e-300)
        slopes = products[:, 0, 1] / squares
        left = np.maximum(products[:, 0, 0] - slopes**2 * squares, 0)
        return slopes, np.sqrt(left / windows.n_samples / squares)
