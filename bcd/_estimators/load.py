"""From a saved file back to an estimator."""

import os

from .._model.archive import Refusal, open_archive
from .auto import BlockCholeskyAuto
from .cv import BlockCholeskyCV
from .fixed import BlockCholesky
from .ic import BlockCholeskyIC
from .var import BlockCholeskyVAR

_ESTIMATORS = {
    kind.__name__: kind
    for kind in (
        BlockCholesky,
        BlockCholeskyIC,
        BlockCholeskyCV,
        BlockCholeskyAuto,
        BlockCholeskyVAR,
    )
}


def load(
    path: str | os.PathLike[str],
) -> BlockCholesky | BlockCholeskyIC | BlockCholeskyCV | BlockCholeskyAuto | BlockCholeskyVAR:
    """Open a model written by `save`, in this release or any earlier one.

    No code in the file is run. A truncated, foreign or newer file raises ValueError.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    the fitted estimator

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> bcd.BlockCholesky([5] * 3).fit(X).save("model.npz")
    >>> bcd.load("model.npz").n_features_in_
    15
    """
    with open_archive(path) as archive:
        if (name := archive.header["estimator"]) not in _ESTIMATORS:
            raise Refusal(f"is damaged: unknown estimator or parameter: {name!r}")
        return _ESTIMATORS[name]._restore(archive)
