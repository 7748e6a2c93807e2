"""`onehop doctor`: what stands between this host and a working network. It changes nothing."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial

import zmq

from node_service.data.feeds.address import Address
from node_service.data.time_form import utc
from node_service.network.membership import CONNECTING, UP
from onehop.deployment import data_checks
from onehop.deployment.address_checks import AddressChecks
from onehop.deployment.findings import Finding, failed, failed_by, ok, skipped
from onehop.deployment.invitation import Invitation, fingerprint
from onehop.deployment.joining import UNTRUSTED
from onehop.deployment.probes import Fault, handshake_fault, probe_node, probe_port
from onehop.jobs.plan import plan_from_file
from onehop.runtime.client import ask_briefing, ask_status, dial
from onehop.runtime.node_setup import NodeOptions, listening_of, node_setup, own_assignment
from protocol.control import DIAL_ONLY, Briefing
from protocol.errors import InputError, quoted
from protocol.result import Result
from protocol.transport import addresses
from protocol.transport.keys import COORDINATOR, Keyring

_TOLERATED_SKEW_SECONDS = 5.0
_PROBES_AT_ONCE = 32
_LOOK_SECONDS = 0.02


def examine_invitation(invitation: Invitation, timeout: float) -> Iterator[Finding]:
    """One that this host has not used yet."""
    try:
        invitation.check_unexpired()
        yield ok(
            "invitation",
            f"for {quoted(invitation.name)} until {utc(invitation.grant.expires)}, "
            f"from the operator {fingerprint(invitation.trust)}",
        )
    except InputError as error:
        yield failed("invitation", error, "set the clock if it is wrong, or be invited again")
    address = invitation.coordinator
    if fault := probe_port(address, timeout):
        yield failed_by("coordinator", fault)
        return
    with dial(zmq.DEALER, address, invitation.credentials) as (_, handshake):
        deadline = time.monotonic() + timeout
        while (trouble := handshake.trouble(address)) and time.monotonic() < deadline:
            time.sleep(_LOOK_SECONDS)
        if handshake.was_refused:
            trouble = f"{address} {UNTRUSTED}"
    if trouble:
        yield failed("coordinator", trouble, "ask the operator to check the coordinator's keys")
    else:
        yield ok("coordinator", f"{address} answers")
    yield skipped("data", "the job is told only to members: join, and run this again")


class Doctor:
    """Examines one node or, if the options name none, the way to the coordinator and the job.

    Each check leaves what it has learnt for those that follow.
    """

    def __init__(
        self,
        options: NodeOptions,
        sources: Sequence[Address],
        timeout: float,
        key_name: str | None = None,
    ) -> None:
        self._options = options
        self._name = options.name
        self._key_name = options.name or key_name
        self._sources = sources
        self._timeout = timeout
        self._keyring: Keyring | None = None
        self._briefing: Briefing | None = None
        self._result: Result | None = None
        # The address that a job with no coordinator lists for this node.
        self._listed: str | None = None
        # For each node that answered, what it says of its links.
        self._links: dict[str, dict[str, str]] = {}
        self._faults: dict[str, Fault] = {}

    def examine(self) -> Iterator[Finding]:
        yield self._check_keys()
        if self._options.job:
            yield self._check_job_file()
        else:
            yield from self._check_coordinator(str(self._options.coordinator))
        if self._name:
            yield self._check_name()
            self._ask_neighbours()
            yield from self._check_listening()
            yield from self._check_data()
            yield from self._check_links()
        else:
            yield from self._check_all_links()
        if self._result and self._result.status in ("failed", "unconverged"):
            detail = f"{self._result.status}: {self._result.reason}"
            yield failed("job", detail, "run `onehop doctor` on each host, and check the job")

    @property
    def _lacks_keys(self) -> bool:
        return self._options.keys is not None and self._keyring is None

    def _check_keys(self) -> Finding:
        folder = self._options.keys
        if folder is None:
            return skipped("keys", "there are no --keys, so nothing is encrypted")
        try:
            keyring = Keyring(folder, self._key_name)
        except InputError as error:
            return failed("keys", error, "check --keys, and run this as the user who owns them")
        self._keyring = keyring
        own = keyring.own
        if own.public in keyring.revoked:
            detail = f"wrong key: that of {quoted(own.name)} has been revoked"
            return failed("keys", detail, "ask the operator for a new invitation")
        if keyring.key_of(own.name) and keyring.name_of(own.public) != own.name:
            return failed(
                "keys",
                f"wrong key: the secret key of {quoted(own.name)} is not the one on the allow-list",
                "take the secret key and the public folder from the same set, or be invited again",
            )
        return ok("keys", f"{folder} holds the key of {quoted(own.name)}")

    def _check_job_file(self) -> Finding:
        options = self._options
        assert options.job is not None
        try:
            plan = plan_from_file(options.job, options.settings, local=False)
            assignment = own_assignment(plan, self._name)
        except InputError as error:
            return failed("job", error, "correct the job, or --name")
        self._listed = plan.job.network.addresses.get(self._name)
        self._briefing = Briefing(
            time=time.time(),
            job=plan.job,
            is_listed_dial_only=assignment.dial_only,
            neighbours=assignment.neighbours,
        )
        return ok("job", f"{options.job} is sound; with no coordinator, the clock is not checked")

    def _check_coordinator(self, address: str) -> Iterator[Finding]:
        keyring = self._keyring
        if fault := probe_port(address, self._timeout):
            yield failed_by("coordinator", fault)
        elif self._lacks_keys:
            yield skipped("coordinator", f"the port is open at {address}, but talking needs keys")
        elif keyring and not keyring.key_of(COORDINATOR):
            advice = f"copy the operator's public keys to {keyring.folder}"
            yield failed("keys", keyring.why_no_key(COORDINATOR), advice)
        else:
            try:
                asked_at = time.time()
                self._briefing = ask_briefing(address, keyring, self._name, self._timeout)
                clock = _check_clock(self._briefing.time, asked_at, time.time())
                self._result = ask_status(address, self._timeout, keyring)
            except InputError as error:
                yield failed_by("coordinator", handshake_fault(error, keyring, COORDINATOR))
            else:
                yield ok("coordinator", f"{address} answers, and the job is {self._result.status}")
                yield clock
                nodes = self._result.nodes.items()
                self._links = {name: each.links for name, each in nodes if each.status != "lost"}
                return
        yield skipped("clock", "it is compared with the coordinator's")

    def _check_name(self) -> Finding:
        briefing = self._briefing
        if briefing is None:
            return skipped("name", "the job is not known")
        if briefing.why_no_room:
            return failed("name", briefing.why_no_room, "correct --name, or add it to the job")
        if self._options.dial_only and briefing.why_not_dial_only:
            detail = f"{quoted(self._name)} cannot be dial-only: {briefing.why_not_dial_only}"
            return failed("name", detail, "open a port at one end, or change the job's links")
        if self._result and self._name not in self._result.nodes:
            return ok("name", f"{quoted(self._name)} is not in the job, and would be a newcomer")
        if self._result and not briefing.address:
            return ok("name", f"{quoted(self._name)} is in the job, and is not running")
        return ok("name", f"{quoted(self._name)} is in the job")

    def _ask_neighbours(self) -> None:
        if self._briefing is None or self._lacks_keys:
            return
        neighbours = self._briefing.neighbours
        names = [name for name, address in neighbours.items() if address not in ("", DIAL_ONLY)]
        probe = partial(probe_node, keyring=self._keyring, timeout=self._timeout)
        with ThreadPoolExecutor(_PROBES_AT_ONCE) as pool:
            answers = list(pool.map(probe, [neighbours[name] for name in names], names))
        for name, answer in zip(names, answers, strict=True):
            if isinstance(answer, Fault):
                self._faults[name] = answer
            else:
                self._links[name] = answer.nodes[name].links

    def _opinions(self) -> dict[str, str]:
        """What each neighbour that is running says of its link to this node."""
        links = self._links.items()
        return {other: states[self._name] for other, states in links if self._name in states}

    def _check_listening(self) -> Iterator[Finding]:
        briefing = self._briefing
        advertised = briefing.address if briefing else ""
        try:
            listening = listening_of(self._options, self._listed)
        except InputError as error:
            yield failed("address", error, "correct the node's flags")
            return
        if not listening or advertised == DIAL_ONLY or (briefing and briefing.is_listed_dial_only):
            yield ok("port", "it is dial-only, so it needs no open port and no address")
            return
        checks = AddressChecks(self._name, listening, self._keyring, self._timeout, self._route())
        if self._listed and not self._lacks_keys:
            local = addresses.seen_from_here(listening.bind)
            answer = probe_node(local, self._name, self._keyring, self._timeout)
            if isinstance(answer, Result):
                self._links[self._name] = answer.nodes[self._name].links
                advertised = listening.advertise or self._listed
        if advertised:
            yield from checks.of_running_node(advertised, self._opinions())
        else:
            yield from checks.of_stopped_node()

    def _route(self) -> str | None:
        if self._options.coordinator:
            with suppress(InputError):
                return addresses.route_to(addresses.choose(self._options.coordinator))
        return None

    def _check_data(self) -> Iterator[Finding]:
        if not (self._sources or (self._options.job and self._briefing)):
            yield skipped("data", "give the node's --data or --feed to have it checked")
            return
        try:
            # What is wrong with where it listens has been said.
            options = replace(self._options, bind=None, advertise=None)
            site = node_setup(options, self._sources).site
        except InputError as error:
            yield failed("data", error, "correct the node's flags")
            return
        job = self._briefing.job if self._briefing else None
        yield from data_checks.check_data(job, site, self._timeout)

    def _check_links(self) -> Iterator[Finding]:
        if self._briefing is None or self._lacks_keys:
            yield skipped("link", "its neighbours cannot be asked")
            return
        opinions = self._opinions()
        own = self._links.get(self._name, {})
        for other, address in self._briefing.neighbours.items():
            subject = f"to {quoted(other)}"
            theirs = opinions.get(other, CONNECTING)
            if other in self._faults:
                yield failed_by("link", self._faults[other], subject)
            elif not address:
                yield skipped("link", f"{subject}: it is not running, or has not enrolled")
            elif not own and address == DIAL_ONLY:
                yield skipped(
                    "link", f"{subject}: it is dial-only, and can call once this node runs"
                )
            elif not own:
                yield ok("link", f"{subject}: it answers at {address}")
            elif own.get(other) == UP:
                yield ok("link", f"{subject}: up")
            elif theirs not in (UP, CONNECTING):
                detail = f"{subject}: it says of this node: {theirs}"
                yield failed("link", detail, _advice_for_a_link(other))
            elif own.get(other, CONNECTING) == CONNECTING:
                yield skipped("link", f"{subject}: still connecting, so run this again")
            else:
                yield failed("link", f"{subject}: {own[other]}", _advice_for_a_link(other))

    def _check_all_links(self) -> Iterator[Finding]:
        """As the nodes report them to the coordinator."""
        for name, node in self._result.nodes.items() if self._result else ():
            down = {other: state for other, state in node.links.items() if state != UP}
            if node.status in ("absent", "lost"):
                advice = "start it, or run `onehop doctor` on its host"
                yield failed("link", f"the node {quoted(name)} is {node.status}", advice)
                continue
            if not down:
                yield ok("link", f"all those of {quoted(name)} are up")
            for other, state in down.items():
                detail = f"from {quoted(name)} to {quoted(other)}: {state}"
                if state == CONNECTING:
                    yield skipped("link", detail)
                else:
                    yield failed("link", detail, "run `onehop doctor` on the hosts at both ends")


def _advice_for_a_link(other: str) -> str:
    return f"mend any failure above, or else run `onehop doctor` on the host of {quoted(other)}"


def _check_clock(theirs: float, asked_at: float, answered_at: float) -> Finding:
    """They read their clock at some moment between our two readings."""
    skew = asked_at - theirs if theirs < asked_at else min(answered_at - theirs, 0.0)
    if abs(skew) <= _TOLERATED_SKEW_SECONDS:
        return ok("clock", f"within {_TOLERATED_SKEW_SECONDS:g} s of the coordinator's")
    return failed(
        "clock",
        f"it is {abs(skew):,.0f} s {'ahead of' if skew > 0 else 'behind'} the coordinator's",
        "turn on NTP on both hosts (timedatectl set-ntp true): invitations and time stamps need it",
    )
