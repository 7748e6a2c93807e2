"""A job on this machine: a coordinator in this process, and one daemon process per file."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from contextlib import AsyncExitStack

from msgspec.structs import replace

from coordinator.registry import Registry
from coordinator.server import listening
from node_service.service.transport.peers import reserve_for_neighbours
from onehop.jobs.plan import Plan
from onehop.runtime.child import ChildConfig
from onehop.runtime.launcher import Child, launched
from onehop.runtime.restarts import RestartSchedule
from onehop.runtime.termination import RunMonitor, timed_out
from onehop.runtime.web import Http, dashboard
from protocol.control import DIAL_ONLY
from protocol.errors import InputError, counted
from protocol.job import MASKING_NEEDS_KEYS
from protocol.result import Result
from protocol.transport.descriptors import reserve_descriptors
from protocol.transport.keys import COORDINATOR, Keyring

# Seconds between looks at the result, early in a run and later.
_EAGER_LOOK = 0.02
_PATIENT_LOOK = 0.2
_ANY_LOCAL_PORT = "tcp://127.0.0.1:0"
# Its pipe, the file for its errors, and its connection to the coordinator.
_DESCRIPTORS_FOR_A_CHILD = 3


def run_daemons(
    plan: Plan, watch: Callable[[Result], None] | None = None, http: Http | None = None
) -> Result:
    """Run the job to its end. `watch` is shown the result so far, several times a second."""
    if plan.job.privacy.masked and not plan.sites[0].keys:
        raise InputError(f"{MASKING_NEEDS_KEYS}: make some with `onehop keys`")
    count = len(plan.sites)
    reserve_descriptors(_DESCRIPTORS_FOR_A_CHILD * count, f"a run of {counted(count, 'node')}")
    # The busiest daemon would find this out too, but only after all had started.
    busiest = max(plan.topology.neighbours, key=lambda name: len(plan.topology.neighbours[name]))
    assignment = plan.topology.assignment(plan.job, plan.topology.neighbours[busiest], {})
    reserve_for_neighbours(busiest, assignment.neighbours)
    with launched(plan.sites) as children:
        return asyncio.run(_coordinate(plan, children, watch, http))


async def _coordinate(
    plan: Plan, children: list[Child], watch: Callable[[Result], None] | None, http: Http | None
) -> Result:
    registry = Registry(plan.job, plan.topology)
    began = time.monotonic()
    monitor = RunMonitor(plan.job, began)
    keys = plan.sites[0].keys
    keyring = Keyring(keys, COORDINATOR) if keys else None
    schedule = RestartSchedule(plan.job)
    restarts: Counter[str] = Counter()
    is_debugging = logging.getLogger("onehop").isEnabledFor(logging.DEBUG)
    async with AsyncExitStack() as stack:
        server = stack.enter_context(listening(registry, _ANY_LOCAL_PORT, keyring))
        await stack.enter_async_context(dashboard(registry, http))
        for child in children:
            bind = plan.job.network.addresses.get(child.site.name, _ANY_LOCAL_PORT)
            if child.site.name in (plan.job.network.dial_only or ()):
                bind = DIAL_ONLY
            child.instruct(ChildConfig(child.site, server.address, bind, is_debugging))
        serving = asyncio.create_task(server.serve())
        stack.callback(serving.cancel)
        while True:
            pause = min(max((time.monotonic() - began) / 40, _EAGER_LOOK), _PATIENT_LOOK)
            if (await asyncio.wait([serving], timeout=pause))[0]:
                serving.result()
            for child in children:
                if child.has_ended():
                    registry.mark_ended(child.site.name)
            now = time.monotonic()
            result = _with_restarts(registry.result(now), restarts)
            if watch:
                watch(result)
            if final := monitor.call(result, now) or timed_out(plan.job, result, now - began):
                return final
            while schedule.next_at <= now - began:
                at = plan.job.network.nodes.index(schedule.pop())
                site = children[at].site
                # One that has never enrolled has no memory to lose, and no address to keep.
                if address := registry.vacate(site.name):
                    children[at].end(deadline=now)
                    children[at] = Child(site)
                    children[at].instruct(ChildConfig(site, server.address, address, is_debugging))
                    restarts[site.name] += 1


def _with_restarts(result: Result, restarts: Counter[str]) -> Result:
    """The coordinator does not see a daemon that is killed again before it enrols."""
    nodes = {name: replace(result.nodes[name], restarts=each) for name, each in restarts.items()}
    return replace(result, nodes=result.nodes | nodes)
