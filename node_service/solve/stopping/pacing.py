"""When the root probes ADMM's estimate. A probe costs more than a step, so they are spaced out."""

# Probes are at most this many rounds apart. A local solve could otherwise fail unheard.
_MOST_ROUNDS_BETWEEN_PROBES = 100


class ProbePacing:
    """Puts the next probe half the way to the answer.

    Attributes:
        judged: The number of the decision whose probe was last judged, with ADMM to go on.
        due_in: The round in which the probe after that one is due.
    """

    def __init__(self) -> None:
        self.judged: int | None = None
        self.due_in = 0.0
        self._probed_in = 0
        self._judged_in = 0

    def on_probe(self, round_: int) -> None:
        self._probed_in = round_

    def pause(self, decision_number: int, probes_to_go: float, round_: int) -> None:
        """The answer seems to be so many more intervals like the last one away."""
        rounds_to_go = probes_to_go * max(round_ - self._judged_in, 1)
        pause = min(rounds_to_go / 2 - (round_ - self._probed_in), _MOST_ROUNDS_BETWEEN_PROBES)
        self.judged = decision_number
        self.due_in = round_ + pause

    def on_judgement(self, round_: int) -> None:
        self._judged_in = round_
