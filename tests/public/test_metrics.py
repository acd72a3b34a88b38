import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from bcd import metrics

TRUTH = np.array([[2.0, 1], [1, 2]])
ESTIMATE = np.diag([6.0, 6])  # truth^-1 estimate has eigenvalues 2 and 6


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (metrics.l1_loss, 5),
        (metrics.l2_loss, 5),
        (metrics.frobenius_loss, np.sqrt(34)),
        (metrics.kl_loss, (8 - np.log(12) - 2) / 2),
        (metrics.quadratic_loss, 13),
        (metrics.false_selection_loss, 50),
    ],
)
def test_losses_worked_out_by_hand(loss, expected):
    assert_allclose([loss(TRUTH, ESTIMATE), loss(csr_array(TRUTH), ESTIMATE)], expected)
    assert_allclose(loss(TRUTH, TRUTH), 0, atol=1e-12)
    with pytest.raises(ValueError, match="shape"):
        loss(TRUTH, np.eye(3))


def test_edge_cases():
    assert metrics.false_selection_loss(ESTIMATE, ESTIMATE + 1e-4) == 0
    assert metrics.false_selection_loss(ESTIMATE, ESTIMATE + 1e-4, threshold=0) == 50
    assert metrics.kl_loss(TRUTH, -ESTIMATE) == np.inf
    assert_allclose(metrics.average_prediction_error([[1, 2], [3, 4]], [[0, 2], [6, 3]]), [2, 0.5])
