"""The Lasso, as scikit-learn's `Lasso` on the pooled rows: the elastic net with only L1.

Source: the chapter, section 5.3. `elastic_net.py` has the problem and the recursion.
"""

from msgspec.structs import asdict

from node_service.learners.linear.batch_least_squares import BatchLeastSquares
from node_service.learners.linear.elastic_net import ElasticNet
from node_service.learners.statistics.settings import Alpha, Tuning
from protocol.job import Data


class Lasso(ElasticNet):
    class Settings(BatchLeastSquares.Settings, Tuning, frozen=True):
        alpha: Alpha = 1.0

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(ElasticNet.Settings(**asdict(settings), l1_ratio=1.0), data)
