"""The identity and the migrations of a state."""

from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

from .. import wire
from .base import Runner


class Stored(Protocol):
    @property
    def fingerprint(self) -> int: ...


Store = TypeVar("Store", bound=Stored)


class StatefulRunner(Runner, Generic[Store]):
    """`store_of` says how a dataclass is stored, given the class to make instances of."""

    def __init__(
        self, operator: type, name: str, setup: wire.Setup, store_of: Callable[[type, type], Store]
    ) -> None:
        super().__init__(operator, name, setup)
        self.operator()  # Fails here, and not on the first row, where a method or a default is missing.
        self.store = store_of(operator, self.operator)
        declared = self.operator.state_name
        state_name = declared.format_map(self.settings) if declared else name
        self.description.state = wire.StateId(state_name, self.operator.state_version, self.store.fingerprint)
        self._older = {}
        for migration in self.operator.migrations:
            store = store_of(migration.old, migration.old)
            self._older[migration.version, store.fingerprint] = migration, store
            old = wire.StateId(state_name, migration.version, store.fingerprint)
            self.description.migrates_from.append(old)
            if migration.back:
                self.description.migrates_back_to.append(old)

    def route(self, old: wire.StateId, *, back: bool) -> tuple[Store, Callable[[Any], Any], Store]:
        """What to read, how to convert it, and what to write."""
        migration, store = self._older.get((old.version, old.fingerprint), (None, self.store))
        if not migration or (back and not migration.back):
            way = "back to" if back else "from"
            raise ValueError(f"there is no migration {way} that layout of version {old.version}")
        return (self.store, migration.back, store) if back else (store, migration.forth, self.store)
