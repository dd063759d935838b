"""A process operator's map, whose entries stay in the host until they are touched."""

from collections.abc import Callable, Iterator, MutableMapping
from datetime import date, datetime, timedelta
from typing import Any, Protocol, TypeVar

from . import wire
from .state import codec_of

Name = TypeVar("Name", str, int, datetime, date, timedelta)
Value = TypeVar("Value")

_FIRST_PAGE, _LAST_PAGE = 8, 1024


class StateMap(MutableMapping[Name, Value]):
    """A field of a `Process` for what grows: `seen: StateMap[str, int] = field(default_factory=StateMap)`.

    It is sorted by name. A value is a copy, so after changing one, assign it again.
    """

    def __init__(self) -> None:
        self._entries: dict[Name, Value] = {}

    def __getitem__(self, name: Name) -> Value:
        return self._entries[name]

    def __setitem__(self, name: Name, value: Value) -> None:
        self._entries[name] = value

    def __delitem__(self, name: Name) -> None:
        del self._entries[name]

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Name]:
        return (name for name, _ in self.range())

    def range(
        self, start: Name | None = None, end: Name | None = None, *, backwards: bool = False
    ) -> Iterator[tuple[Name, Value]]:
        """The entries from `start` up to `end`. One that has come may be changed or deleted meanwhile."""
        for name in sorted(self._entries, reverse=backwards):
            if (start is None or name >= start) and (end is None or name < end):
                yield name, self._entries[name]


class Maps(Protocol):
    """The import `state-map`."""

    def get(self, key: int, name: bytes) -> bytes | None: ...
    def put(self, key: int, name: bytes, value: bytes) -> None: ...
    def remove(self, key: int, name: bytes) -> None: ...
    def clear(self, key: int) -> None: ...
    def size(self, key: int) -> int: ...
    def scan(
        self, key: int, start: bytes, end: bytes | None, backwards: bool, limit: int
    ) -> wire.Entries: ...


class EntryCodec:
    """Names are bytes that sort as the names do, and are those of the Rust SDK."""

    def __init__(self, name: type, value: Any) -> None:
        self.name, self.value = codec_of(name), codec_of(value)
        self.encode_name: Callable[[Any], bytes]
        self.decode_name: Callable[[bytes], Any]
        if name is str:
            self.encode_name = lambda text: bytes(byte + 1 for byte in text.encode()) + b"\0"
            self.decode_name = lambda data: bytes(byte - 1 for byte in data[:-1]).decode()
        elif name in (int, datetime, date, timedelta):
            self.encode_name = lambda number: _flip_sign(self.name.encode(number)[::-1])
            self.decode_name = lambda data: self.name.load(_flip_sign(data)[::-1])
        else:
            raise TypeError(f"a StateMap's names are str, int, datetime, date or timedelta, and not {name}")


def _flip_sign(big_endian: bytes) -> bytes:
    return bytes([big_endian[0] ^ 0x80]) + big_endian[1:]


class HostMap(StateMap[Any, Any]):
    """The map of one key of the current call."""

    def __init__(self, maps: Maps, key: int, codec: EntryCodec) -> None:
        self._maps, self._key, self._codec = maps, key, codec

    def __getitem__(self, name: Any) -> Any:
        data = self._maps.get(self._key, self._codec.encode_name(name))
        if data is None:
            raise KeyError(name)
        return self._codec.value.load(data)

    def __setitem__(self, name: Any, value: Any) -> None:
        self._maps.put(self._key, self._codec.encode_name(name), self._codec.value.encode(value))

    def __delitem__(self, name: Any) -> None:
        if name not in self:
            raise KeyError(name)
        self._maps.remove(self._key, self._codec.encode_name(name))

    def __len__(self) -> int:
        return self._maps.size(self._key)

    def clear(self) -> None:
        self._maps.clear(self._key)

    def range(
        self, start: Any = None, end: Any = None, *, backwards: bool = False
    ) -> Iterator[tuple[Any, Any]]:
        low = b"" if start is None else self._codec.encode_name(start)
        high = None if end is None else self._codec.encode_name(end)
        limit = _FIRST_PAGE
        while True:
            page = self._maps.scan(self._key, low, high, backwards, limit)
            names = wire.unpack(page.names)
            for name, value in zip(names, wire.unpack(page.values), strict=True):
                yield self._codec.decode_name(name), self._codec.value.load(value)
            if len(names) < limit:
                return
            low, high = (low, names[-1]) if backwards else (names[-1] + b"\0", high)
            limit = min(limit * 4, _LAST_PAGE)
