"""The warning that slow rows can be worked out holds while it is true, unless a site accepts it."""

import asyncio

import pytest

import onehop as api
from tests.support.cli import free_addresses, run_json, write_job, write_parts
from tests.support.live import LINE_JOB
from tests.support.streams import STALL, Streams, sensors, ticks

RLS = {"kind": "rls"}


def is_warned(warnings):
    return any("come so slowly" in each and "--accept-slow-rows" in each for each in warnings)


class Pushed(Streams):
    """Two nodes whose live feeds give what they are told to."""

    def __init__(self):
        self._queues = [[], []]
        self._rows = sensors(2, 1_000)
        self._given = 0
        feeds = [
            iter(lambda each=each: each.pop(0) if each else STALL, None) for each in self._queues
        ]
        super().__init__(feeds, 4, learner=RLS)
        self.run_for(1)

    def give(self, count):
        """Returns whether it is then warned."""
        part = slice(self._given, self._given + count)
        self._given += count
        for queue, (features, target) in zip(self._queues, self._rows, strict=True):
            queue.append(ticks(features[part], target[part]))
        self.run_for(3)
        result = self.result()
        assert {node.rows for node in result.nodes.values()} == {self._given}
        return is_warned(result.warnings)


def test_it_begins_with_a_slow_row_and_ends_when_rows_come_together():
    network = Pushed()
    assert [network.give(count) for count in (100, 1, 1, 2, 50, 1)] == [0, 1, 1, 1, 0, 1]


@pytest.mark.parametrize("count", [2, 3, 10, 33, 200])
def test_a_backlog_is_not_slow(count):
    assert not Pushed().give(count)


@pytest.mark.parametrize("flags", [(), ("--accept-slow-rows",)])
def test_a_local_run_may_accept_it(tmp_path, flags):
    write_parts(tmp_path, sensors(2, 20))
    job = write_job(tmp_path, learner=RLS, data={"rate": 0.5})
    assert is_warned(run_json(job, "--simulate", *flags)["warnings"]) == (not flags)


def test_a_site_accepts_it_for_itself_alone(tmp_path):
    addresses = dict(zip("ab", free_addresses(2), strict=True))
    job = write_job(tmp_path, network={"addresses": addresses}, **LINE_JOB)

    async def main():
        async with api.Node("a", job=job, accept_slow_rows=True) as a, api.Node("b", job=job) as b:
            warned = 0
            async with asyncio.timeout(60):
                while warned < 3:
                    x = a.model.nodes["a"].rows
                    await asyncio.gather(a.push([x], 2 * x + 1), b.push([x], 2 * x + 1))
                    await asyncio.sleep(0.2)  # the sensors' pace
                    warned += is_warned(b.model.warnings)
            return a.model.warnings

    assert not is_warned(asyncio.run(main()))
