"""Ridge regression, as scikit-learn's `Ridge` on the pooled rows.

    f_i(s) = 1/2 * |y_i - H_i s|^2 + alpha / (2 n) * |slopes of s|^2

n counts the nodes present, so the penalties always add up to one alpha.

The nodes step the link form in `edge_state.py`, as for least squares.
Source: the chapter, section 3.1, with a Gaussian prior.
"""

from node_service.learners.linear.batch_least_squares import BatchLeastSquares
from node_service.learners.numerics.newton import Penalty
from node_service.learners.statistics.settings import Alpha, Tuning


class Ridge(BatchLeastSquares):
    class Settings(BatchLeastSquares.Settings, Tuning, frozen=True):
        alpha: Alpha = 1.0

    @property
    def ridge(self) -> float:
        return self.strength

    def penalty(self, weight: float) -> Penalty:
        return Penalty(l2=self.strength)
