"""The node core. It takes bytes and the time, and gives back bytes and its next deadline."""

from node_service.consensus.intake import Intake
from node_service.consensus.iteration import Standing
from node_service.consensus.node import Node

__all__ = ["Intake", "Node", "Standing"]
