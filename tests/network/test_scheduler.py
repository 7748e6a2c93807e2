"""When a round is due in `arrival` mode, and which messages a link lets in."""

import math

import pytest

from node_service.network.link import Identity, Link
from node_service.network.scheduler import AsyncScheduler
from node_service.network.sequence import SequenceWindow
from protocol.errors import BadMessageError
from protocol.peer import TreeState, Update


def update(round_):
    return Update(0, round_, TreeState("a", 0, False))


@pytest.fixture
def links():
    links = [Link(Identity(1, "a", 1), name, 10.0, False, 0.0) for name in "bc"]
    for link in links:
        link.reply_timeout = 0.1
    return links


@pytest.fixture
def scheduler(links):
    """Just after a round at the time 1."""
    scheduler = AsyncScheduler()
    scheduler.after_round(links, 1.0, is_steady=True)
    return scheduler


def test_a_round_is_due_once_every_neighbour_has_spoken(scheduler, links):
    scheduler.file(links[0], update(1), 0)
    assert scheduler.next_round_at(1.0) == pytest.approx(1.1)
    scheduler.file(links[1], update(1), 0)
    assert scheduler.next_round_at(1.0) == -math.inf


def test_a_repeated_update_is_not_taken_for_the_next(scheduler, links):
    for link in links:
        scheduler.file(link, update(1), 0)
        scheduler.take(link, 0)
    scheduler.after_round(links, 1.0, is_steady=True)
    for link in links:
        scheduler.file(link, update(1), 1)
    assert scheduler.next_round_at(1.0) == pytest.approx(1.1)


@pytest.mark.parametrize(("seconds", "due_at"), [(0.0, 1.1), (0.05, 1.3), (60.0, 1.6)])
def test_a_costly_round_gives_the_neighbours_longer_within_a_limit(
    scheduler, links, seconds, due_at
):
    scheduler.allow_for_work(seconds)
    scheduler.file(links[0], update(1), 0)
    assert scheduler.next_round_at(1.0) == pytest.approx(due_at)
    assert scheduler.due(links, 1.0) == pytest.approx(due_at)
    scheduler.after_round(links, 2.0, is_steady=True)
    assert scheduler.next_round_at(2.0) == pytest.approx(2.1)


def test_a_late_message_fills_its_gap_once():
    window = SequenceWindow(10)
    assert window.admit(10)
    assert window.admit(12)
    assert window.has_gap
    assert not window.admit(11)
    assert not window.has_gap
    with pytest.raises(BadMessageError):
        window.admit(11)


def test_a_message_far_behind_is_refused():
    window = SequenceWindow(1)
    window.admit(2**62)
    assert not window.admit(2**62 - 63)
    with pytest.raises(BadMessageError):
        window.admit(2**62 - 64)
