"""The spec of a regression on a feed."""

from collections.abc import Callable
from functools import partial
from typing import Any

from node_service.learners.adaptive.filter import AdaptiveFilter
from node_service.learners.adaptive.narrowing import narrowed
from node_service.learners.adaptive.prediction import stream_predictor
from node_service.learners.adaptive.settings import FilterSettings
from node_service.learners.adaptive.store import Parts
from node_service.learners.glm.family import Likelihood
from node_service.learners.spec import STREAM_METHODS, Input, Sends, Spec
from node_service.solve.learner import Setup

# The settings that no state depends on, or whose state is made afresh.
_ADJUSTABLE = {"guard", "quarantine", "sharing", "coverage"}


def filter_spec(
    settings: type[FilterSettings],
    family: Likelihood,
    parts: Callable[[Any, Setup, tuple[str, ...]], Parts],
    adjustable: set[str],
    automatic: str,
    methods: tuple[str, ...] = STREAM_METHODS,
    takes_local: bool = False,
) -> Spec:
    """`parts` makes one horizon's from the settings and the regressors' names.

    `automatic` is the setting that chooses the memory.
    """

    def build(given: FilterSettings, setup: Setup) -> AdaptiveFilter:
        return AdaptiveFilter(given, setup, partial(parts, given, setup))

    return Spec(
        settings,
        build,
        Sends.SUMS,
        input=Input(
            is_feed=True,
            takes_range=True,
            takes_formula=True,
            takes_offset=True,
            takes_local=takes_local,
            takes_positive=family.is_classifier,
        ),
        methods=methods,
        predictor=partial(stream_predictor, family),
        adjustable=frozenset(_ADJUSTABLE | adjustable),
        narrow=narrowed,
        advised={automatic: "auto", "sharing": "auto"},
    )
