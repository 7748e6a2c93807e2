"""Learning over a network with no central server."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from protocol.errors import InputError

if TYPE_CHECKING:
    from node_service.learners.glm.families.own import Loss
    from node_service.learners.tracking.state_models import StateModel
    from onehop.api.fit import fit
    from onehop.api.model import Model, load
    from onehop.api.node import Node

__all__ = ["InputError", "Loss", "Model", "Node", "StateModel", "fit", "load"]

# Every daemon imports this package, so these are imported only when asked for.
_HOMES = {
    "Loss": "node_service.learners.glm.families.own",
    "Model": "onehop.api.model",
    "Node": "onehop.api.node",
    "StateModel": "node_service.learners.tracking.state_models",
    "fit": "onehop.api.fit",
    "load": "onehop.api.model",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'onehop' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
