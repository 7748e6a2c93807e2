"""A few points of something that goes on for any length of time."""

from typing import Generic, TypeVar

from protocol.control import Curve

T = TypeVar("T")
# The first few are always kept, since that is where most happens.
_FIRST = 6
_MOST = 32


class ThinnedHistory(Generic[T]):
    def __init__(self) -> None:
        self.points: list[tuple[int, T]] = []
        # Nothing is kept before this count is reached.
        self.due_at = 0
        self._stride = 1

    def note(self, count: int, value: T) -> None:
        if count >= self.due_at:
            self.points.append((count, value))
            if len(self.points) > _MOST:
                self.points[_FIRST:] = self.points[_FIRST::2]
                self._stride = max(2 * self._stride, (count - self.points[0][0]) // _MOST)
            self.due_at = count + self._stride


def curve_of(history: ThinnedHistory[float], along: str, figure: str) -> Curve | None:
    finite = ((count, value) for count, value in history.points if abs(value) < 1e300)
    points = [(count, float(f"{value:.3g}")) for count, value in finite]
    return Curve(along, figure, [x for x, _ in points], [y for _, y in points]) if points else None
