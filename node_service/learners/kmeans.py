"""K-means, hard or soft.

    sum over rows x and clusters k of membership^fuzziness * |x - centre_k|^2

`fuzziness` is the chapter's rho. A row's memberships sum to 1; the chapter's text has their
powers do so. At 1 they are 0 or 1, and the sum is scikit-learn's inertia.
"""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from node_service.learners.base import Predictor
from node_service.learners.clustering import ClusterCounts, Clustering, Start, reseeded
from node_service.learners.labels import best_labels
from protocol.job import Data
from protocol.messages import Array, Frame
from protocol.result import Result


class KMeans(Clustering):
    class Settings(Clustering.Settings, frozen=True):
        n_clusters: ClusterCounts = 8
        fuzziness: Annotated[float, Meta(ge=1, le=100)] = 1.0

    criterion = "calinski_harabasz"

    def __init__(self, settings: Settings, data: Data) -> None:
        super().__init__(settings, data, settings.n_clusters)
        self._fuzziness = settings.fuzziness

    @property
    def component_size(self) -> int:
        return 2 + self.width

    def components_at(self, centres: Array, frame: Frame) -> Array:
        return np.pad(centres, ((0, 0), (2, 0)))

    def sums(self, rows: Array, components: Array) -> Array:
        distances = _squared_distances(rows, components[:, 2:])
        if self._fuzziness == 1:
            shares = np.eye(len(components))[distances.argmin(axis=1)]
        else:
            distances = np.maximum(distances, 1e-300)
            nearness = (distances.min(axis=1, keepdims=True) / distances) ** (
                1 / (self._fuzziness - 1)
            )
            shares = (nearness / nearness.sum(axis=1, keepdims=True)) ** self._fuzziness
        return np.column_stack(
            [shares.sum(axis=0), (shares * distances).sum(axis=0), shares.T @ rows]
        )

    def move(self, start: Start, sums: Array, frame: Frame) -> Start:
        weights, losses = sums[:, 0], sums[:, 1]
        centres = reseeded(
            sums[:, 2:] / np.where(weights > 0, weights, 1.0)[:, None], weights, losses
        )
        change = float(np.abs(centres - start.components[:, 2:]).max())
        return Start(np.column_stack([weights, losses, centres]), float(losses.sum()), change)

    def score(self, start: Start, frame: Frame) -> float:
        """Minus the Calinski-Harabasz index: spread between clusters over spread within them."""
        assert frame.extra is not None
        count, total = len(start.components), frame.weight * float(np.sum(frame.extra**2))
        if count == 1:
            return 0.0
        within = max(start.loss, 1e-15 * total, 1e-300)
        return -(total - within) / (count - 1) / within * (frame.weight - count)

    def details(self, start: Start, frame: Frame) -> dict[str, Any]:
        unit = 1.0 if self.shared.standardise else float(frame.basis.max()) ** 2
        return {
            "inertia": start.loss * unit,
            "sizes": start.components[:, 0].tolist(),
            "units": frame.basis.tolist(),
            self.criterion: -self.score(start, frame),
        }

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """The number of the nearest centre."""
        scale = np.array(result.details["units"])
        centres = np.reshape(result.estimate or [], (-1, len(scale)))
        numbers, middle = [str(at) for at in range(len(centres))], centres.mean(axis=0)

        def apply(block: Array) -> list[str | None]:
            return best_labels(
                numbers, -_squared_distances((block - middle) / scale, (centres - middle) / scale)
            )

        return Predictor(result.details["features"], apply)


def _squared_distances(rows: Array, centres: Array) -> Array:
    lengths = (rows**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1)
    return np.asarray(lengths - 2 * rows @ centres.T).clip(0)
