"""What a node says while it runs. Its outputs get these as JSON lines."""

from typing import Any, Literal

import msgspec
from msgspec import UNSET, UnsetType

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
    innovation: float | UnsetType = UNSET
    # The rest is as in a `Prediction`.
    lower: float | UnsetType = UNSET
    upper: float | UnsetType = UNSET
    at: float | str | UnsetType = UNSET
    topic: str | UnsetType = UNSET
    device: str | UnsetType = UNSET
    columns: dict[str, Any] | UnsetType = UNSET
    horizon: int | UnsetType = UNSET
    # The row at which the forecast was made.
    from_row: int | UnsetType = UNSET
    # Present if the node was in quarantine, so that the shared model did not learn from it.
    quarantined: bool | UnsetType = UNSET


class Prediction(Event, frozen=True):
    """For a row that has no target, or a forecast that is made at a row."""

    row: int
    prediction: float | None
    # Present if the row holds a reading that would have been set aside.
    wild: bool | UnsetType = UNSET
    # The ends of its interval, once there have been errors to judge by.
    lower: float | UnsetType = UNSET
    upper: float | UnsetType = UNSET
    # The row's own time, topic and device, and the columns that the job passes on.
    at: float | str | UnsetType = UNSET
    topic: str | UnsetType = UNSET
    device: str | UnsetType = UNSET
    columns: dict[str, Any] | UnsetType = UNSET
    # For a forecast: how many steps ahead it is, and the time that it is for.
    horizon: int | UnsetType = UNSET
    target_at: float | str | UnsetType = UNSET


class Alarm(Event, frozen=True, omit_defaults=True):
    """Something has gone wrong at this node, or has come right again."""

    # An `AlarmKind`.
    kind: str
    # The node's last row.
    row: int
    state: Literal["raised", "cleared"]
    # The rest is as in an `ActiveAlarm`.
    column: str | None
    message: str
    since_row: int | None = None
    subject: str | None = None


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
    # The model that the node predicts with, where that is its own blend.
    blend: dict[str, float] | None = None
    mse_alone: float | None = None
    mse_persistence: float | None = None


class Smoothed(Estimate, frozen=True):
    """The state at an earlier tick, in the light of the ticks since."""
