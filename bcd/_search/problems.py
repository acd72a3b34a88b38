"""Each fold's problem under a recipe: trimmed, penalised and weighted. All are built on demand."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from .._solver.passes import Recipe, problem_of
from .._solver.problem import Problem
from .._solver.solution import Solution
from .._solver.trimming import MOST_DIRECTIONS, Spectrum, Trim, Trimmed, decompose, trim_design

# Each takes as much memory as the fold. A search compares a trim with one other at a time.
_TRIMS_KEPT = 2


@dataclass
class _Family:
    """The problems on one trimmed table, by the `problem_key` of their recipes."""

    base: Problem
    trimmed: Trimmed | None
    problems: dict[Hashable, Problem] = field(default_factory=dict)


class FoldProblems:
    """Only one thread may use it at a time."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._families: dict[Trim, _Family] = {}  # the most recently used is last

    @cached_property
    def spectrum(self) -> Spectrum:
        return decompose(self._problem.design.rows)

    def get(
        self, recipe: Recipe, earlier: Sequence[Sequence[Solution]]
    ) -> tuple[Problem, Trimmed | None]:
        """`earlier` has the parts of this fold's fit in each pass but the last."""
        family = self._family(recipe.trim)
        problem = family.base
        so_far = recipe._replace(passes=())
        for step, parts in zip(recipe.passes, [[], *earlier], strict=True):
            so_far = so_far.then(step)
            if (key := so_far.problem_key) not in family.problems:
                family.problems[key] = problem_of(step, problem, parts)
            problem = family.problems[key]
        return problem, family.trimmed

    def forget(self) -> None:
        """Free the memory of all that was built."""
        self._families.clear()

    def _family(self, trim: Trim) -> _Family:
        if (family := self._families.pop(trim, None)) is None:
            if len(self._families) == _TRIMS_KEPT:
                del self._families[next(iter(self._families))]
            family = _Family(self._problem, None)
            if trim.n_factors:
                design, is_many = self._problem.design, trim.n_factors > MOST_DIRECTIONS
                spectrum = decompose(design.rows, trim.n_factors) if is_many else self.spectrum
                trimmed = trim_design(design, spectrum, trim)
                family = _Family(replace(self._problem, design=trimmed.design, gram=None), trimmed)
        self._families[trim] = family
        return family
