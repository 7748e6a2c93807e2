"""What a node says while it runs. Its outputs get these as JSON lines."""

import msgspec

from protocol.control import Status


class Event(msgspec.Struct, frozen=True, tag=str.lower):
    node: str
    # Seconds since 1970; virtual seconds in the simulator.
    time: float


class Sample(Event, frozen=True):
    """One sample, and the model's prediction from before it. It goes to no other node."""

    row: int
    target: float
    prediction: float | None
    residual: float | None
    # Whether it was a wild reading, from which the model did not learn.
    set_aside: bool = False
    # For a tracker: the residual over the standard deviation that the filter expected of it.
    innovation: float | msgspec.UnsetType = msgspec.UNSET


class Estimate(Event, frozen=True, omit_defaults=True):
    """The current model. `onehop watch` gets these too."""

    status: Status
    # The last row of the feed that the model has learnt from.
    row: int
    mse: float | None
    parameters: tuple[str, ...]
    estimate: list[float]
    # For a tracker: the tick's time, as text if rows have dates and times; or else its number.
    at: float | str | None = None
    covariance: list[list[float]] | None = None
    # The node's own coefficients, for the terms in `data.local`.
    local: dict[str, float] | None = None


class Smoothed(Estimate, frozen=True):
    """The state at an earlier tick, in the light of the ticks since."""
