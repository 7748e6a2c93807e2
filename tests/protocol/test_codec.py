import random
import struct

import msgpack
import numpy as np
import pytest

from node_service.network.totals import Root, decoded
from protocol.codec import PEER_VERSION, decode, encode
from protocol.errors import BadMessageError
from protocol.peer import AdmmState, Envelope, Subtotal, TreeState, Update

ROOT = np.array([[1.0, 2.0], [0.0, 3.0]])
TOTALS = encode({"features": Root(ROOT, 30.0, np.array([1.0, 2.0]))})
ADMM = AdmmState(9, 3, np.array([0.5, -1.5]))
UPDATE = Update(
    0, 4, TreeState("a", 1, True, subtotal=Subtotal(0, 5, "moments", TOTALS, (7, 8))), ADMM
)
ENVELOPE = Envelope(1, "b", 2, 3, 4, 5.0, 6.0, update=UPDATE)


def drop_reason_of(payload, **options):
    with pytest.raises(BadMessageError) as caught:
        decode(payload, Envelope, **options)
    return caught.value.reason


def altered(path, value):
    """LETTER with the item at `path` replaced."""
    item = whole = msgpack.unpackb(encode(ENVELOPE))
    for index in path[:-1]:
        item = item[index]
    item[path[-1]] = value
    return msgpack.packb(whole)


def test_a_envelope_survives_the_wire():
    envelope = decode(encode(ENVELOPE), Envelope)
    assert (envelope.sender, envelope.sequence, envelope.update.round) == ("b", 4, 4)
    assert envelope.update.admm.edge_message.tolist() == [0.5, -1.5]
    assert (
        decoded(envelope.update.tree_state.subtotal.totals)["features"].factor.tolist()
        == ROOT.tolist()
    )


def test_the_bytes_are_as_the_protocol_page_says():
    update = Update(0, 4, TreeState("a", 1, True), ADMM)
    tree_state = ["a", 1, True, 0, 0, 0, 0, False, None, None, None]
    admm = [9, 3, msgpack.ExtType(1, struct.pack("<2d", 0.5, -1.5)), None, False]
    assert msgpack.unpackb(encode(Envelope(1, "b", 2, 3, 4, 5.0, 6.0, update=update))) == [
        4,
        [1, "b", 2, 3, 4, 5.0, 6.0, 0, False, [0, 4, tree_state, admm, None, "", False, None]],
    ]


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ((1, 0), "Verdict"),
        ((1, 4), -1),
        ((1, 4), "4"),
        ((1, 5), float("nan")),
        ((1, 5), float("inf")),
        ((1, 9, 3, 2), [0.5, -1.5]),
        ((1, 9, 3, 2), msgpack.ExtType(1, struct.pack("<2d", 1, float("nan")))),
        ((1, 9, 3, 2), msgpack.ExtType(1, struct.pack("<2d", 1, float("-inf")))),
        ((1, 9, 3, 2), msgpack.ExtType(1, b"seven..")),
        ((1, 9, 3, 2), msgpack.ExtType(2, struct.pack("<IId", 2**31, 2**31, 1))),
        ((1, 9, 3, 2), msgpack.ExtType(2, b"")),
        ((1, 9, 3, 2), msgpack.ExtType(99, b"")),
    ],
)
def test_a_wrong_field_is_refused(path, value):
    assert drop_reason_of(altered(path, value)) == "malformed"


def test_another_version_is_told_apart():
    assert drop_reason_of(altered((0,), PEER_VERSION + 1)) == "version"


def test_size_and_nesting_are_limited():
    assert drop_reason_of(encode(ENVELOPE), limit=10) == "oversized"
    assert drop_reason_of(b"\x91" * 100_000) == "malformed"
    assert drop_reason_of(b"\xdd\xff\xff\xff\xff") == "malformed"


def test_mangled_bytes_give_a_envelope_or_a_refusal():
    chance, original, refused = random.Random(0), encode(ENVELOPE), 0
    for _ in range(5000):
        payload = bytearray(original)
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(len(payload))
            payload[at : at + chance.randint(0, 2)] = chance.randbytes(chance.randint(0, 2))
        try:
            assert isinstance(decode(bytes(payload), Envelope), Envelope)
        except BadMessageError:
            refused += 1
    assert 2500 < refused < 5000
