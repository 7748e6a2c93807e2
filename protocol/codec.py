"""Messages as bytes: msgpack of `[version, message]`, with arrays as raw little-endian floats."""

import math
import struct
from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import msgpack
import msgspec
import numpy as np
from msgspec.msgpack import Decoder, Encoder, Ext

from protocol.errors import BadMessageError
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.peer import Array, Envelope
from protocol.quantization import Quantized, dequantize

# Neighbours have a version of their own, so that `status` and `watch` outlive a change to it.
PEER_VERSION = 4
CONTROL_VERSION = 1

# msgpack extension codes.
_VECTOR = 1
_MATRIX = 2
_QUANTIZED = 3
# An array of more dimensions: their number, and then its shape.
_TENSOR = 4
_SHAPE = struct.Struct("<II")
_FLOAT = np.dtype("<f8")
_MAX_ITEMS = 2**16
_DECODE_ERRORS = (ValueError, TypeError, RecursionError, struct.error, msgspec.MsgspecError)


def _pack_array(array: Array | Quantized | np.generic) -> object:
    if not isinstance(array, np.ndarray):
        return Ext(_QUANTIZED, array.packed()) if isinstance(array, Quantized) else array.item()
    values = (array if array.dtype is _FLOAT else array.astype(_FLOAT)).tobytes()
    if array.ndim == 1:
        return Ext(_VECTOR, values)
    if array.ndim == 2:
        return Ext(_MATRIX, _SHAPE.pack(*array.shape) + values)
    return Ext(_TENSOR, struct.pack(f"<Q{array.ndim}Q", array.ndim, *array.shape) + values)


_encode = Encoder(enc_hook=_pack_array).encode


def _version_of(kind: Any) -> int:
    return PEER_VERSION if kind is Envelope else CONTROL_VERSION


def encode(message: object) -> bytes:
    return _encode((_version_of(type(message)), message))


def decode(payload: bytes, expected: Any, limit: int = MAX_MESSAGE_BYTES) -> Any:
    """The message in `payload`, which must be of the `expected` type or union of types."""
    size = len(payload)
    if size > limit:
        raise BadMessageError("oversized")
    # In one pass if it is too short to hold too many items. The second way also names the flaw.
    if size <= _MAX_ITEMS:
        try:
            return _decoder(expected)(payload)[1]
        except _DECODE_ERRORS:
            pass
    try:
        version, plain = msgpack.unpackb(
            payload, ext_hook=_unpack_array, max_array_len=_MAX_ITEMS, max_map_len=_MAX_ITEMS
        )
        if version != _version_of(expected):
            raise BadMessageError("version" if type(version) is int else "malformed")
        return msgspec.convert(plain, expected)
    except _DECODE_ERRORS:
        raise BadMessageError("malformed") from None


def prepare_decoders(*kinds: Any) -> None:
    """Build them now, so that processes forked later need not each do so."""
    for kind in kinds:
        _decoder(kind)


@cache
def _decoder(expected: Any) -> Callable[[bytes], Any]:
    pair: Any = tuple[Literal[_version_of(expected)], expected]  # type: ignore[misc]
    return Decoder(pair, ext_hook=_unpack_array).decode


def _unpack_array(code: int, data: bytes | memoryview) -> Array:
    flat: Array
    array: Array
    if code == _VECTOR:
        flat = array = np.frombuffer(bytes(data), _FLOAT)
    elif code == _MATRIX:
        flat = np.frombuffer(bytes(data), _FLOAT, offset=_SHAPE.size)
        array = flat.reshape(_SHAPE.unpack_from(data))
    elif code == _TENSOR:
        (ndim,) = struct.unpack_from("<Q", data)
        shape = struct.unpack_from(f"<{ndim}Q", data, 8)
        flat = np.frombuffer(bytes(data), _FLOAT, offset=8 + 8 * ndim)
        array = flat.reshape(shape)
    elif code == _QUANTIZED:
        flat = array = dequantize(bytes(data))
    else:
        raise ValueError("not an array")
    # A finite sum is the quickest proof for a few numbers.
    if not ((len(flat) < 50 and math.isfinite(sum(flat.tolist()))) or np.isfinite(flat).all()):
        raise ValueError("not finite")
    return array
