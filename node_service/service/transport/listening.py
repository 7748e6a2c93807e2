"""Where a node listens, and where it tells its neighbours to find it."""

from contextlib import suppress
from dataclasses import dataclass

from node_service.service.transport.publisher import Publisher
from protocol.errors import InputError
from protocol.transport import addresses
from protocol.transport.addresses import is_ipv6, join_address, split_address


@dataclass(frozen=True)
class Listening:
    bind: str
    advertise: str | None = None
    # Where any port will do, this one is tried before the system picks one.
    usual_port: int = 0

    @property
    def follows_route(self) -> bool:
        """Whether its address must be found from its route to the coordinator."""
        return self.advertise is None and addresses.is_wildcard(self.bind)

    def start(self, publisher: Publisher, earlier_port: int) -> str:
        """Returns the address to advertise, which is a wildcard if it `follows_route`.

        Where any port will do, the one from before a restart is tried first.
        """
        host, port = split_address(self.bind)
        for preferred in () if port else filter(None, (earlier_port, self.usual_port)):
            with suppress(InputError):
                publisher.listen(join_address(host, preferred))
                break
        else:
            publisher.listen(self.bind)
        # A host name is passed on as it was given, since its number may change.
        return self.advertise or join_address(host, split_address(publisher.address)[1])

    def by_route(self, coordinator: str, numeric: str, port: int) -> str | None:
        """This host's address on its route to the coordinator, whose host has this number."""
        host = addresses.route_to(numeric)
        if host is None:
            return None
        own = join_address(host, port)
        # Many hosts give their own name a loopback number. To the others it still means this host.
        if addresses.is_loopback(own) and not addresses.is_numeric(coordinator):
            return join_address(split_address(coordinator)[0], port)
        if is_ipv6(own) and not is_ipv6(self.bind):
            raise InputError(
                f"--bind {self.bind} is IPv4 only, but the route to the coordinator is IPv6: "
                f"bind {join_address('::', port)}, or add --advertise"
            )
        return own
