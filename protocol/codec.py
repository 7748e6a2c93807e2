"""Messages as bytes: msgpack of `[version, message]`, with arrays as raw little-endian floats."""

import struct
from typing import Any

import msgpack
import msgspec
import numpy as np

from protocol.errors import BadMessageError
from protocol.limits import MAX_MESSAGE_BYTES
from protocol.messages import Array

VERSION = 1

_VECTOR, _MATRIX = 1, 2  # msgpack extension codes
_SHAPE = struct.Struct("<II")
_FLOAT = np.dtype("<f8")
_MAX_ITEMS = 2**16


def encode(message: msgspec.Struct) -> bytes:
    plain = msgspec.to_builtins(message, builtin_types=(np.ndarray,), enc_hook=np.generic.item)
    return msgpack.packb((VERSION, plain), default=_pack_array) or b""


def decode(payload: bytes, expected: Any, limit: int = MAX_MESSAGE_BYTES) -> Any:
    """The message in `payload`, which must be of the `expected` type or union of types."""
    if len(payload) > limit:
        raise BadMessageError("oversized")
    try:
        version, plain = msgpack.unpackb(
            payload, ext_hook=_unpack_array, max_array_len=_MAX_ITEMS, max_map_len=_MAX_ITEMS
        )
        if version != VERSION:
            raise BadMessageError("version" if type(version) is int else "malformed")
        return msgspec.convert(plain, expected)
    except (ValueError, TypeError, RecursionError, struct.error, msgspec.MsgspecError):
        raise BadMessageError("malformed") from None


def _pack_array(array: Array) -> msgpack.ExtType:
    values = array.astype(_FLOAT, copy=False).tobytes()
    if array.ndim == 1:
        return msgpack.ExtType(_VECTOR, values)
    return msgpack.ExtType(_MATRIX, _SHAPE.pack(*array.shape) + values)


def _unpack_array(code: int, data: bytes) -> Array:
    if code == _VECTOR:
        array = np.frombuffer(data, _FLOAT)
    elif code == _MATRIX:
        array = np.frombuffer(data, _FLOAT, offset=_SHAPE.size).reshape(_SHAPE.unpack_from(data))
    else:
        raise ValueError("not an array")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise ValueError("not finite")
    return array
