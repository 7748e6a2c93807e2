"""Opens the source for each of a node's feeds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from node_service.data.feeds.address import Address
from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.saved import SavedSource
from node_service.data.feeds.sources.base import Source
from node_service.data.feeds.sources.file import Replay, StandardInput
from node_service.data.feeds.sources.follow import FollowedFile
from node_service.data.feeds.sources.tcp import Listener
from node_service.data.feeds.sources.zeromq import Subscriber
from protocol.errors import require_extra
from protocol.transport.keys import Keyring


@dataclass(frozen=True)
class Access:
    """What a node has, with which to reach its feeds."""

    keyring: Keyring | None = None
    # Gives the id of its lasting MQTT session. None if it keeps no state.
    lasting_id: Callable[[], str] | None = None
    outputs: Sequence[Address] = ()


def by_source(addresses: Sequence[Address]) -> dict[str, list[Address]]:
    """Under the name by which a checkpoint knows the source. Topics of one broker go together."""
    groups: dict[str, list[Address]] = {}
    for address in addresses:
        name = str(address)
        if address.scheme == "follow":
            name = str(address.path.absolute())
        elif address.is_mqtt:
            name = f"{address.user or ''} at {replace(address, topic='')}"
        groups.setdefault(name, []).append(address)
    return groups


def saved_for(
    name: str, names: Sequence[str], saved: Mapping[str, SavedSource]
) -> SavedSource | None:
    """If just one feed has a new address, it is taken to be the one whose address has gone."""
    if name in saved:
        return saved[name]
    gone = saved.keys() - set(names)
    if len(gone) == len(set(names) - saved.keys()) == 1:
        return saved[gone.pop()]
    return None


def open_source(
    addresses: Sequence[Address], saved: SavedSource, access: Access, assembler: Assembler
) -> Source:
    address = addresses[0]
    match address.scheme:
        case "file":
            return Replay(address, assembler)
        case "follow":
            return FollowedFile(address, saved.place)
        case "stdin":
            return StandardInput(address)
        case "tcp":
            return Listener(address)
        case "zmq":
            return Subscriber(address, access.keyring)
    require_extra("paho", "mqtt", "MQTT")
    from node_service.data.feeds.mqtt.subscription import Subscription

    lasting_id = access.lasting_id() if access.lasting_id else None
    output_topics = [each.topic for each in access.outputs if each.is_mqtt]
    return Subscription(addresses, saved.session, lasting_id, output_topics)
