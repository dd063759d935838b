"""State as bytes.

The encoding and the fingerprint are those of the Rust SDK, so an operator can take over the state of its twin
in another language. Stored state outlives the operator that wrote it, so neither may ever change.
"""

import dataclasses
import struct
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from io import BytesIO
from typing import Any, get_args, get_origin

from .hints import members, unwrap
from .times import MILLISECOND, from_days, from_millis, to_days, to_millis


@dataclass(frozen=True)
class Codec:
    """How one type is stored."""

    fingerprint: int
    encode: Callable[[Any], bytes]
    decode: Callable[[BytesIO], Any]
    code: str = ""
    """Its code in `struct`, where that alone converts it."""

    def load(self, data: bytes) -> Any:
        stream = BytesIO(data)
        try:
            value = self.decode(stream)
            if stream.tell() == len(data):
                return value
        except (struct.error, IndexError, UnicodeDecodeError):
            pass
        raise ValueError("the stored bytes do not fit the operator's state")


def fingerprint(*pieces: str | int) -> int:
    """64-bit FNV-1a over words, each closed by the byte 255, and the fingerprints of parts."""
    value = 0xCBF29CE484222325
    for piece in pieces:
        for byte in piece.encode() + b"\xff" if isinstance(piece, str) else piece.to_bytes(8, "little"):
            value = (value ^ byte) * 0x100000001B3 & 0xFFFFFFFFFFFFFFFF
    return value


def _length(length: int) -> bytes:
    return bytes([length]) if length < 0x80 else bytes([length & 0x7F | 0x80]) + _length(length >> 7)


def _read_length(stream: BytesIO) -> int:
    byte = stream.read(1)[0]
    return byte if byte < 0x80 else byte & 0x7F | _read_length(stream) << 7


def _sized(data: bytes) -> bytes:
    return _length(len(data)) + data


def _read_sized(stream: BytesIO) -> bytes:
    length = _read_length(stream)
    data = stream.read(length)
    if len(data) < length:
        raise IndexError(length)
    return data


def _number(name: str, code: str) -> Codec:
    form = struct.Struct("<" + code)
    return Codec(fingerprint(name), form.pack, lambda stream: form.unpack(stream.read(form.size))[0], code)


def _converted(number: Codec, to_number: Callable[[Any], int], from_number: Callable[[int], Any]) -> Codec:
    return Codec(
        number.fingerprint,
        lambda value: number.encode(to_number(value)),
        lambda stream: from_number(number.decode(stream)),
    )


_SCALARS: dict[type, Codec] = {
    int: _number("i64", "q"),
    float: _number("f64", "d"),
    bool: _number("bool", "?"),
    datetime: _converted(_number("timestamp", "q"), to_millis, from_millis),
    timedelta: _converted(_number("duration", "q"), lambda span: span // MILLISECOND, MILLISECOND.__mul__),
    date: _converted(_number("date", "i"), to_days, from_days),
    str: Codec(
        fingerprint("string"), lambda text: _sized(text.encode()), lambda it: _read_sized(it).decode()
    ),
    bytes: Codec(fingerprint("list", fingerprint("u8")), _sized, _read_sized),
}


def codec_of(hint: Any) -> Codec:
    hint, optional, _ = unwrap(hint)
    if optional:
        return _option(codec_of(hint))
    if hint in _SCALARS:
        return _SCALARS[hint]
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return record(members(hint), hint)
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (list, deque, set, frozenset):
        item = codec_of(arguments[0])
        return _sequence(
            fingerprint("list" if origin in (list, deque) else "set", item.fingerprint), item, origin
        )
    if origin in (dict, Counter):
        parts = [codec_of(arguments[0]), codec_of(arguments[1] if origin is dict else int)]
        pairs = _sequence(fingerprint("map", *(part.fingerprint for part in parts)), _tuple(parts), dict)
        return Codec(
            pairs.fingerprint,
            lambda it: pairs.encode(it.items()),
            lambda stream: origin(pairs.decode(stream)),
        )
    if origin is tuple and ... not in arguments:
        return _tuple([codec_of(argument) for argument in arguments])
    raise TypeError(
        f"{hint} cannot be stored; use numbers, bool, str, bytes, times, "
        "or a list, deque, set, dict, Counter, fixed tuple or dataclass of those"
    )


def record(hints: Mapping[str, Any], make: Callable[..., Any]) -> Codec:
    """The codec of an object with these attributes, which `make` takes in order."""
    parts = {name: codec_of(hint) for name, hint in hints.items()}
    values = _tuple(list(parts.values()))

    def encode(state: Any) -> bytes:
        try:
            return values.encode([getattr(state, name) for name in parts])
        except (struct.error, TypeError, AttributeError) as error:
            raise TypeError(f"cannot store {state!r:.200}: {error}") from error

    pieces: list[str | int] = ["struct"]
    for name, part in parts.items():
        pieces += [name, part.fingerprint]
    return Codec(fingerprint(*pieces), encode, lambda stream: make(*values.decode(stream)))


def _option(inner: Codec) -> Codec:
    return Codec(
        fingerprint("option", inner.fingerprint),
        lambda value: b"\0" if value is None else b"\1" + inner.encode(value),
        lambda stream: inner.decode(stream) if stream.read(1)[0] else None,
    )


def _tuple(parts: Sequence[Codec]) -> Codec:
    identity = fingerprint("tuple", *(part.fingerprint for part in parts))
    if all(part.code for part in parts):
        form = struct.Struct("<" + "".join(part.code for part in parts))
        return Codec(identity, lambda values: form.pack(*values), lambda it: form.unpack(it.read(form.size)))
    return Codec(
        identity,
        lambda values: b"".join([part.encode(value) for part, value in zip(parts, values, strict=True)]),
        lambda stream: tuple([part.decode(stream) for part in parts]),
    )


def _sequence(identity: int, item: Codec, collect: Callable[[Iterable[Any]], Any]) -> Codec:
    return Codec(
        identity,
        lambda values: _length(len(values)) + b"".join(map(item.encode, values)),
        lambda stream: collect([item.decode(stream) for _ in range(_read_length(stream))]),
    )
