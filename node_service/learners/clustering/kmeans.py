"""K-means, hard or soft.

    sum over rows x and clusters k of membership^fuzziness * |x - centre_k|^2

`fuzziness` is the chapter's rho. A row's memberships sum to 1; the chapter's text has their
powers do so. At 1 they are 0 or 1, and the sum is scikit-learn's inertia.

The recursion is Lloyd's, in `lloyd.py`. Source: the chapter, section 3.2.3.
"""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from node_service.data.design.classes import best_labels
from node_service.learners.clustering import lloyd
from node_service.learners.clustering.base import ClusterCounts, Clustering
from node_service.learners.spec import Input, Predictor, Sends, Spec, stored_design
from node_service.solve.learner import Setup
from node_service.solve.messages import Preconditioner
from protocol.peer import Array
from protocol.result import Result


class KMeans(Clustering):
    class Settings(Clustering.Settings, frozen=True):
        n_clusters: ClusterCounts = 8
        fuzziness: Annotated[float, Meta(ge=1, le=100)] = 1.0

    criterion = "calinski_harabasz"

    def __init__(self, settings: Settings, setup: Setup) -> None:
        size = lloyd.Lloyd(len(setup.design.columns)).component_size
        super().__init__(settings, setup, settings.n_clusters, size)
        self._fuzziness = settings.fuzziness

    def method(self, preconditioner: Preconditioner) -> lloyd.Lloyd:
        return lloyd.Lloyd(self.width, self._fuzziness)

    def starts(
        self, seeds: list[lloyd.Start], draw: Callable[[int], Array], preconditioner: Preconditioner
    ) -> list[lloyd.Start]:
        return [lloyd.start_at(self.centres(seed)) for seed in seeds]

    def start_at(self, centres: Array, preconditioner: Preconditioner) -> lloyd.Start:
        return lloyd.start_at(centres)

    def centres(self, start: lloyd.Start) -> Array:
        return start.components[:, lloyd.CENTRE]

    def score(self, start: lloyd.Start, preconditioner: Preconditioner) -> float:
        """Minus the Calinski-Harabasz index: spread between clusters over spread within them."""
        assert preconditioner.extra is not None
        count = len(start.components)
        total = preconditioner.weight * float(np.sum(preconditioner.extra**2))
        if count == 1:
            return 0.0
        within = max(start.loss, 1e-15 * total, 1e-300)
        return -(total - within) / (count - 1) / within * (preconditioner.weight - count)

    def details(self, start: lloyd.Start, preconditioner: Preconditioner) -> dict[str, Any]:
        unit = 1.0 if self.shared.standardise else float(preconditioner.basis.max()) ** 2
        return {
            "inertia": start.loss * unit,
            "sizes": start.components[:, lloyd.SIZE].tolist(),
            "units": preconditioner.basis.tolist(),
            self.criterion: -self.score(start, preconditioner),
        }

    @classmethod
    def predictor(cls, result: Result) -> Predictor:
        """The number of the nearest centre."""
        scale = np.array(result.details["units"])
        centres = np.reshape(result.estimate or [], (-1, len(scale)))
        numbers = [str(at) for at in range(len(centres))]
        middle = centres.mean(axis=0)

        def apply(block: Array) -> list[str | None]:
            distances = lloyd.squared_distances(
                (block - middle) / scale, (centres - middle) / scale
            )
            return best_labels(numbers, -distances)

        return Predictor(result.details["features"], apply, design=stored_design(result))


SPEC = Spec(
    KMeans.Settings, KMeans, Sends.SUMS, input=Input(takes_formula=True), predictor=KMeans.predictor
)
