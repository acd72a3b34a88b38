"""The package's own exception, and its way of warning."""

import inspect
import warnings


class DegenerateFitError(ValueError):
    """The objective has no finite minimum at these penalties.

    Examples
    --------
    >>> bcd.graphical_lasso(np.ones((2, 2)), alpha=0)
    Traceback (most recent call last):
    bcd.DegenerateFitError: emp_cov is singular, ...
    """

    __module__ = "bcd"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside the package, which is the one the user can change."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bcd."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
