"""Whether a node can listen where it is told to, and be found where it says that it is."""

import errno
import os
import select
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from node_service.network.membership import UP
from node_service.service.transport.listening import Listening
from onehop.deployment.findings import Finding, failed, failed_by, ok, skipped
from onehop.deployment.probes import Cause, Fault, is_own, probe_node, probe_port, stand_in
from protocol.errors import InputError, listed, quoted
from protocol.transport import addresses
from protocol.transport.addresses import is_loopback, is_wildcard, join_address, split_address
from protocol.transport.keys import Keyring
from protocol.transport.monitor import NOTHING_ANSWERS


@dataclass(frozen=True)
class AddressChecks:
    name: str
    listening: Listening
    keyring: Keyring | None
    timeout: float
    # This host's number on its route to the coordinator, if there is one.
    route: str | None

    def of_running_node(self, advertised: str, opinions: Mapping[str, str]) -> Iterator[Finding]:
        """`opinions` has what each neighbour says of its link to this node."""
        reaching = [quoted(other) for other, state in opinions.items() if state == UP]
        if reaching:
            yield ok("port", f"it is open to {listed(reaching)}")
            yield ok("address", f"{advertised} leads to this node")
            return
        answer = probe_node(advertised, self.name, self.keyring, self.timeout)
        fault = answer if isinstance(answer, Fault) else None
        if fault and fault.cause in (Cause.CLOSED, Cause.DROPPED) and self._listens_at(advertised):
            yield self._closed_port(advertised, "even this host gets no answer there")
            return
        finding = self._judge(advertised, fault)
        if finding.outcome == "ok":
            blocked = [quoted(each) for each, state in opinions.items() if NOTHING_ANSWERS in state]
            if blocked:
                yield self._closed_port(advertised, f"{listed(blocked)} cannot connect to it")
            else:
                yield skipped("port", "no neighbour has tried it from outside")
        yield finding

    def of_stopped_node(self) -> Iterator[Finding]:
        """With a listener of our own in the node's place."""
        bind = self.listening.bind
        try:
            with stand_in(bind) as server:
                yield ok("port", f"{bind} is free; only a running node's neighbours can test more")
                port = server.getsockname()[1]
                host = self.route if is_wildcard(bind) else split_address(bind)[0]
                advertised = self.listening.advertise or (host and join_address(host, port))
                if not advertised:
                    yield skipped("address", "it will come from the route to the coordinator")
                    return
                fault = probe_port(advertised, self.timeout)
                if not (fault or select.select([server], [], [], self.timeout)[0]):
                    fault = Fault(Cause.STRANGER, "", "")
                if fault and fault.cause is not Cause.STRANGER and self._listens_at(advertised):
                    yield self._closed_port(advertised, "even this host gets no answer there")
                    return
                finding = self._judge(advertised, fault)
                has_fixed_port = split_address(bind)[1] or self.listening.advertise
                if finding.outcome == "ok" and not has_fixed_port:
                    finding = ok("address", f"it will advertise {host}, with a port that is free")
                yield finding
        except InputError as error:
            yield failed("port", error, "correct --bind")
        except OSError as error:
            yield self._cannot_listen(error)

    def _cannot_listen(self, error: OSError) -> Finding:
        bind = self.listening.bind
        if error.errno != errno.EADDRINUSE:
            detail = f"cannot listen at {bind}: {os.strerror(error.errno or 0)}"
            return failed(
                "port", detail, "give --bind an address of this host, or tcp://0.0.0.0:PORT"
            )
        answer = probe_node(addresses.seen_from_here(bind), self.name, self.keyring, self.timeout)
        if isinstance(answer, Fault) and answer.cause is Cause.KEY:
            return skipped("port", f"{bind} is in use, perhaps by this node under other keys")
        if isinstance(answer, Fault):
            detail = f"cannot listen at {bind}: the port is already in use"
            return failed("port", detail, "stop what holds it, or choose another with --bind")
        return ok("port", f"the node listens at {bind}")

    def _listens_at(self, advertised: str) -> bool:
        """Whether --bind covers it, so that only a firewall can be in the way."""
        bind = self.listening.bind
        if split_address(bind)[1] != split_address(advertised)[1]:
            return False
        try:
            if is_wildcard(bind):
                return is_own(advertised)
            return not set(addresses.resolve(bind)).isdisjoint(addresses.resolve(advertised))
        except InputError:
            return False

    def _closed_port(self, advertised: str, evidence: str) -> Finding:
        port = split_address(advertised)[1]
        return failed(
            "port",
            f"the port is closed by a firewall: the node's address is {advertised}, but {evidence}",
            f"open TCP port {port} to its neighbours, or start the node with --dial-only",
        )

    def _judge(self, advertised: str, fault: Fault | None) -> Finding:
        """`fault` is what this host met on dialling the address itself."""
        if fault and fault.cause is Cause.NO_NAME:
            return failed_by("address", fault, f"it advertises {advertised}")
        is_remote = self.route and not is_loopback(join_address(self.route, 0))
        if is_remote and is_loopback(advertised):
            return failed(
                "address",
                f"wrong advertised address: {advertised} is loopback, which no other host reaches",
                "leave out --bind and --advertise and give --keys, or name this host's own address",
            )
        if fault is None:
            return ok("address", f"{advertised} leads to this node")
        wrong = f"wrong advertised address: {advertised} does not lead to this node"
        if is_own(advertised):
            advice = "make the host and the port of --advertise agree with --bind, or leave it out"
            return failed("address", f"{wrong}, which listens elsewhere on this host", advice)
        own = f", which is {self.route}" if self.route else ""
        return failed(
            "address",
            f"{wrong}, and is not an address of this host",
            f"advertise this host's own{own}; behind a router, forward the port or use --dial-only",
        )
