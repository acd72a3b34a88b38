"""Simulated data with a known precision matrix."""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular, toeplitz
from scipy.sparse import csr_array, diags_array

from ._common.arrays import Floats
from ._inputs.arguments import check_choice, check_integer
from ._model.gaussian import Gaussian, Sampler
from ._model.matrices import sparse_precision

__all__ = ["make_scenario", "make_staged"]

_Seed = int | np.random.Generator | None

_SMALLEST_AR_ENTRY = 1e-3
_DIAGONAL_STEP = 0.05
_LAG = 20


def make_scenario(
    scenario: int,
    groups: Sequence[int] = (40, 40, 40, 40, 40),
    n_samples: int = 50,
    *,
    block_correlation: float = 0.5,
    random_state: _Seed = None,
) -> tuple[Floats, Floats]:
    """Draw from one of the seven scenarios of Kang, Lian and Deng.

    Parameters
    ----------
    scenario : int
        1 to 7. The matrices of scenarios 4 and 7 are random too.
    groups : sequence of int
        The group sizes.
    n_samples : int
    block_correlation : float
        The ρ of the AR(ρ) blocks in scenario 5. The paper's Table 2 was made with 0.8.
    random_state : int, Generator or None

    Returns
    -------
    X : array of shape (n_samples, p)
    precision : array of shape (p, p)

    Examples
    --------
    >>> X, precision = bcd.datasets.make_scenario(2, random_state=0)
    >>> X.shape
    (50, 200)
    """
    check_choice(scenario, "scenario", range(1, 8))
    sizes = _check_sizes(groups)
    check_integer(n_samples, "n_samples", 1)
    if not -1 < block_correlation < 1:
        raise ValueError(f"block_correlation must be between -1 and 1; got {block_correlation!r}.")
    rng = np.random.default_rng(random_state)
    precision = _scenario_precision(scenario, sizes, block_correlation, rng)
    normal = rng.standard_normal((n_samples, len(precision)))
    return solve_triangular(cholesky(precision), normal.T).T, precision


def _check_sizes(groups: Sequence[int]) -> list[int]:
    if np.ndim(groups) != 1 or len(groups) == 0:
        raise ValueError(f"groups must be a non-empty sequence of sizes; got {groups!r}.")
    return [check_integer(size, "Each size in groups", 1) for size in groups]


def _scenario_precision(
    scenario: int, sizes: list[int], block_correlation: float, rng: np.random.Generator
) -> Floats:
    p = sum(sizes)
    match scenario:
        case 1:
            return _ar(p, 0.8)
        case 2:
            return block_diag(*map(_ar, sizes))
        case 3:
            return _made_positive(_blocks(sizes, _ma, _ar, None))
        case 4:
            return _made_positive(_blocks(sizes, _ar, _ma, rng))
        case 5:
            whitener = np.eye(p) - 0.8 * np.eye(p, k=-_LAG)
            noise = block_diag(*(_ar(size, block_correlation) for size in sizes))
        case 6:
            whitener = np.eye(p) - 0.8 * np.eye(p, k=-_LAG) + 0.5 * np.eye(p, k=-_LAG - 1)
            noise = block_diag(*map(_ma, sizes))
        case _:
            upper = np.triu((rng.random((p, p)) < 0.15) * rng.uniform(-1, 1, (p, p)), 1)
            return _made_positive(upper + upper.T)
    product = whitener.T @ noise @ whitener
    return (product + product.T) / 2


def _ar(size: int, rho: float = 0.5) -> Floats:
    decay = rho ** np.arange(size)
    return toeplitz(np.where(np.abs(decay) < _SMALLEST_AR_ENTRY, 0, decay))


def _ma(size: int) -> Floats:
    return toeplitz(np.append([1, 0.5, 0.4, 0.3], np.zeros(size))[:size])


def _blocks(
    sizes: list[int],
    within: Callable[[int], Floats],
    across: Callable[[int], Floats],
    shuffler: np.random.Generator | None,
) -> Floats:
    """Blocks across groups are square ones padded with zeros; each is permuted on its own."""

    def permutation(size: int) -> np.ndarray:
        return np.arange(size) if shuffler is None else shuffler.permutation(size)

    spans = [slice(*pair) for pair in pairwise(np.cumsum([0, *sizes]))]
    matrix = np.zeros((sum(sizes), sum(sizes)))
    for span, size in zip(spans, sizes, strict=True):
        order = permutation(size)
        matrix[span, span] = within(size)[np.ix_(order, order)]
    for i, j in combinations(range(len(sizes)), 2):
        side = min(sizes[i], sizes[j])
        block = np.pad(across(side), ((0, sizes[i] - side), (0, sizes[j] - side)))
        rows = permutation(sizes[i])
        columns = rows if sizes[i] == sizes[j] else permutation(sizes[j])
        matrix[spans[i], spans[j]] = block[np.ix_(rows, columns)]
        matrix[spans[j], spans[i]] = matrix[spans[i], spans[j]].T
    return matrix


def _made_positive(matrix: Floats) -> Floats:
    """Raise the diagonal in steps until the matrix is positive definite, then scale it to 1."""
    steps = max(np.floor((1e-9 - np.linalg.eigvalsh(matrix)[0]) / _DIAGONAL_STEP) + 1, 0)
    raised = matrix + steps * _DIAGONAL_STEP * np.eye(len(matrix))
    return raised / raised[0, 0]


def make_staged(
    groups: Sequence[int] = (100,) * 10, n_samples: int = 200, *, random_state: _Seed = None
) -> tuple[Floats, csr_array]:
    """Draw from a sparse process in stages, in time and memory linear in p.

    Each column adds ±0.35 times three random columns of the three groups before it. The noise
    precision of a group is tridiagonal, with 1 on the diagonal and 0.4 beside it.

    Parameters
    ----------
    groups : sequence of int
        The group sizes.
    n_samples : int
    random_state : int, Generator or None

    Returns
    -------
    X : array of shape (n_samples, p)
    precision : csr_array of shape (p, p)

    Examples
    --------
    >>> X, precision = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> precision.shape
    (15, 15)
    """
    bounds = np.cumsum([0, *_check_sizes(groups)])
    check_integer(n_samples, "n_samples", 1)
    rng, p = np.random.default_rng(random_state), int(bounds[-1])

    children, parents = [np.empty(0, dtype=int)], [np.empty(0, dtype=int)]
    for group in range(1, len(bounds) - 1):
        since, first, end = bounds[max(group - 3, 0)], bounds[group], bounds[group + 1]
        chosen = _distinct_draws(rng, first - since, end - first, min(3, first - since))
        children.append(np.repeat(np.arange(first, end), chosen.shape[1]))
        parents.append(since + chosen.ravel())
    entries = np.concatenate(children), np.concatenate(parents)
    coef = csr_array((rng.choice([-0.35, 0.35], len(entries[0])), entries), shape=(p, p))

    beside = np.full(p - 1, 0.4)
    beside[bounds[1:-1] - 1] = 0
    theta = csr_array(diags_array([beside, np.ones(p), beside], offsets=[-1, 0, 1], shape=(p, p)))
    theta.eliminate_zeros()
    truth = Gaussian(np.zeros(p), coef, theta, bounds, np.empty((p, 0)))
    return np.ascontiguousarray(Sampler(truth).table(n_samples, rng)), sparse_precision(truth)


def _distinct_draws(rng: np.random.Generator, limit: int, n_rows: int, count: int) -> np.ndarray:
    """For each row, `count` different integers below `limit`."""
    draws = rng.integers(limit - np.arange(count), size=(n_rows, count))
    for i in range(1, count):
        for taken in np.sort(draws[:, :i], axis=1).T:
            draws[:, i] += draws[:, i] >= taken
    return draws
