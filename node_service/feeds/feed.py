"""One node's feed, whatever it comes from, as a sequence of ticks."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from weakref import WeakKeyDictionary

from node_service.feeds import files
from node_service.feeds.address import Address
from node_service.feeds.lines import Lines
from node_service.feeds.listener import listen
from node_service.feeds.messages import Mailbag, subscribe
from node_service.feeds.mqtt import Broker
from node_service.feeds.records import Records
from node_service.learners.stream import Ticks
from protocol.job import Data


class Feed:
    """Iterating blocks until there are rows, so a daemon gives it a thread."""

    def __init__(self, address: Address, data: Data, columns: Sequence[str]) -> None:
        self.replay = address.scheme == "file"
        self.rate = (address.rate or data.rate) if self.replay else None
        self._data, self._columns = data, columns
        self._stop = threading.Event()
        self._bag = Mailbag(self._stop)
        self._source = self._open(address)

    @property
    def overflow(self) -> int:
        """Rows dropped because they came faster than they could be learnt."""
        return self._bag.overflow

    def _open(self, address: Address) -> Iterable[Lines]:
        match address.scheme:
            case "file":
                return files.replay(address.path)
            case "follow":
                return files.follow(address.path, self._stop)
            case "stdin":
                return files.standard_input()
            case "tcp":
                return listen(address, self._stop)
            case "zmq":
                subscribe(address, self._bag, self._stop)
                return self._bag
        return self._from_broker(address)

    def _from_broker(self, address: Address) -> Iterator[Lines]:
        with closing(Broker(address, self._bag.fail, self._bag.put)):
            yield from self._bag

    def __iter__(self) -> Iterator[Ticks]:
        readers: WeakKeyDictionary[object, Records] = WeakKeyDictionary()
        latest = None
        for piece in self._source:
            if (reader := readers.get(piece.conversation)) is None:
                reader = readers[piece.conversation] = Records(
                    self._data, self._columns, piece.origin
                )
                if latest and piece.origin:
                    reader.carry_on_from(latest)
                latest = reader
            if len(ticks := reader.read(piece.lines)):
                yield ticks

    def close(self) -> None:
        self._stop.set()
