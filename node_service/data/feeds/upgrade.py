"""Finds the place in a followed file from a checkpoint that has only a count of its records."""

from contextlib import suppress
from dataclasses import replace

from node_service.data.feeds.address import Address
from node_service.data.feeds.channel import Channel
from node_service.data.feeds.opening import by_source
from node_service.data.feeds.payloads.assembly import Assembler
from node_service.data.feeds.saved import Place, SavedFeed, SavedSource
from node_service.data.feeds.schema import Schema
from node_service.data.feeds.sources.follow import Cursor, FollowedFile
from node_service.data.feeds.sources.rotation import Generation, live_generation
from node_service.data.tables.text import open_bytes
from node_service.data.ticks import Position
from protocol.errors import InputError


def followed_to(position: Position, address: Address, schema: Schema) -> SavedFeed:
    (name,) = by_source([address])
    follower = FollowedFile(address, None)
    newest_first = filter(None, [live_generation(address.path), *reversed(follower.copies())])
    for generation in newest_first:
        channel = Channel(follower, Assembler(schema, is_quiet=True), {})
        with suppress(InputError):
            if place := _place_in(generation, position, channel, schema):
                return SavedFeed({name: SavedSource(channel.reader.headers, place)})
    # No file begins so, and the follower will say that rows may be lost.
    return SavedFeed({name: SavedSource(place=Place(offset=1, modified=2**62))})


def _place_in(
    generation: Generation, position: Position, channel: Channel, schema: Schema
) -> Place | None:
    cursor = Cursor()
    reached = Position()
    with open_bytes(generation.path) as file:
        for line in file:
            ticks = channel.reader.read(cursor.read(line))
            if len(ticks):
                reached = reached.after(replace(ticks, values=schema.design.expand(ticks.values)))
            if reached.records >= position.records:
                break
    if reached != position:
        return None
    return Place(cursor.offset, cursor.digest, generation.modified, generation.inode)
