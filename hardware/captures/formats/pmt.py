"""GNU Radio's serialised polymorphic types (PMT), in which its file headers are written."""

import struct
from typing import Any, BinaryIO

_CONSTANTS = {0: True, 1: False, 6: None}
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_SYMBOL, _COMPLEX, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 2, 5, 7, 8, 9, 10, 12
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def _unpack(stream: BinaryIO, layout: str) -> Any:
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))[0]


def _value(stream: BinaryIO) -> Any:
    tag = _unpack(stream, "B")
    if tag in _CONSTANTS:
        return _CONSTANTS[tag]
    if tag in _NUMBERS:
        return _unpack(stream, _NUMBERS[tag])
    if tag == _SYMBOL:
        return stream.read(_unpack(stream, ">H")).decode("latin-1")
    if tag == _COMPLEX:
        return complex(_unpack(stream, ">d"), _unpack(stream, ">d"))
    if tag in (_PAIR, _DICT):  # Older versions write a dictionary as plain pairs.
        return _value(stream), _value(stream)
    if tag in (_VECTOR, _TUPLE):
        return [_value(stream) for _ in range(_unpack(stream, ">I"))]
    if tag == _UNIFORM_VECTOR:
        size = _ELEMENT_BYTES[_unpack(stream, "B") & 0x7F] * _unpack(stream, ">I")
        return stream.read(_unpack(stream, "B") + size)
    raise ValueError(f"unknown PMT tag {tag}")


def read_dictionary(stream: BinaryIO) -> dict[str, Any]:
    """The next value of the stream, a linked list of keys and values. Raises ValueError."""
    table: dict[str, Any] = {}
    try:
        rest = _value(stream)
        while rest is not None:
            (key, value), rest = rest
            table.setdefault(key, value)
    except (struct.error, IndexError, TypeError, RecursionError):
        raise ValueError("no whole dictionary") from None
    return table
