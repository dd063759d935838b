"""A component's exports. `mullion build` imports this, inside the interpreter that it then preserves."""

import inspect
import os
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

from . import host, settings, wire
from .errors import SettingError, explain
from .operators import Aggregate, Process, Transform, WindowRule
from .runner.aggregate import AggregateRunner
from .runner.base import Runner, row_classes, settings_class
from .runner.process import ProcessRunner
from .runner.transform import TransformRunner
from .runner.window import WindowRunner

# For each world: its base class, its runner, the calls that can only trap, and those whose error is a text.
_WORLDS: dict[str, tuple[type, Callable[[type, str, wire.Setup], Runner], list[str], list[str]]] = {
    "transform": (Transform, TransformRunner, ["apply"], []),
    "window": (WindowRule, WindowRunner, ["assign", "windows_of_slice"], ["columns"]),
    "aggregate": (Aggregate, AggregateRunner, ["add"], ["merge", "finish", "migrate", "migrate_back"]),
    "process": (Process, ProcessRunner, ["on_rows"], ["on_timers", "migrate", "migrate_back"]),
}


def _operator_in(app: ModuleType, base: type) -> type:
    classes = {value for value in vars(app).values() if isinstance(value, type) and issubclass(value, base)}
    found = [one for one in classes - {base} if not classes & set(one.__subclasses__())]
    if len(found) != 1:
        raise TypeError(f"app.py must have one subclass of {base.__name__}, and has {len(found)}")
    if inspect.isabstract(found[0]):
        missing = ", ".join(sorted(vars(found[0])["__abstractmethods__"]))
        raise TypeError(f"{found[0].__name__} lacks {missing}")
    row_classes(found[0])
    return found[0]


class _Imports:
    def __init__(self, bindings: Any, error: Any) -> None:
        self.log, self.count = bindings.log, bindings.count
        self._zone_rules, self._error = bindings.zone_rules, error

    def zone_rules(self, zone: str, start: int, end: int) -> list[wire.Transition]:
        try:
            return list(self._zone_rules(zone, start, end))
        except self._error as refusal:
            raise ValueError(refusal.value) from None


def exports(kind: str, name: str, version: str, summary: str) -> dict[str, type]:
    """The classes that componentize-py looks for, by name."""
    base, make_runner, trapping, failing = _WORLDS[kind]
    bindings, error = import_module("wit_world.imports.host"), import_module("componentize_py_types").Err
    maps = import_module("wit_world.imports.state_map") if kind == "process" else None
    operator = _operator_in(import_module("app"), base)
    declared = settings_class(operator)
    manifest = wire.Manifest(name, version, summary, settings.describe(declared) if declared else [])
    # Only now, as a build has no host to call.
    host.imports = _Imports(bindings, error)
    configured: list[Runner] = []

    def configure(_: object, setup: wire.Setup) -> wire.Description:
        try:
            runner = make_runner(operator, name, setup)
        except SettingError as refusal:
            raise error(wire.SetupError(refusal.setting, refusal.message)) from None
        except Exception as failure:  # noqa: BLE001 - the host hears of every one
            raise error(wire.SetupError(None, f"`{name}` {explain(failure)}")) from None
        if isinstance(runner, ProcessRunner) and maps:
            runner.maps = maps
        configured.append(runner)
        return runner.description

    def export(call: str) -> Callable[..., Any]:
        def exported(_: object, *arguments: Any) -> Any:
            try:
                return getattr(configured[0], call)(*arguments)
            except wire.Rejected as rejected:
                raise error(rejected.rejections) from None
            except Exception as failure:  # noqa: BLE001 - the host hears of every one
                if call in failing:
                    raise error(explain(failure)) from None
                bindings.explain_trap(explain(failure))
                # An exception that escaped would trap too, but only after printing its traceback to the log.
                os.abort()

        return exported

    calls = f"{kind.title()}Calls"
    return {
        "Operator": type("Operator", (), {"about": lambda _: manifest, "configure": configure}),
        calls: type(calls, (), {call: export(call) for call in trapping + failing}),
    }
