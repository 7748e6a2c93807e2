"""A node's timer, on a daemon's event loop and on that of a program that embeds a node."""

import asyncio
import time

import pytest
import uvloop

from node_service.service.supervisor import Supervisor, Timer


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
@pytest.mark.parametrize("delays", [[0.0003], [0.002, 0.03], [3600, 0.01], [-1]])
def test_it_fires_at_the_last_deadline_and_never_before(run, delays):
    async def lateness():
        supervisor = Supervisor()
        fired = supervisor.loop.create_future()
        timer = Timer(supervisor, lambda: fired.set_result(time.monotonic()))
        for delay in delays:
            deadline = time.monotonic() + delay
            timer.set(deadline)
        return await asyncio.wait_for(fired, 60) - deadline

    assert run(lateness()) >= 0
