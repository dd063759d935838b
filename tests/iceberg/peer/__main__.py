"""Iceberg's other readers, writers and servers, for the tests beside this folder.

Each line of standard input is a call, `[name, arguments]`, and each line of standard output its result. One process
serves all tests, since loading these libraries takes seconds.
"""

import json
import os
import sys
import traceback
from collections.abc import Callable
from typing import Any

import changes
import servers
import tables

CALLS: list[Callable[..., Any]] = [
    tables.read,
    tables.scan,
    tables.describe,
    tables.files_of,
    tables.query,
    tables.create,
    tables.append,
    tables.rewrite,
    tables.repartition,
    tables.widen,
    tables.tag,
    tables.drop,
    tables.lock,
    changes.alter,
    changes.set_properties,
    changes.upgrade,
    changes.refer,
    changes.import_file,
    changes.delete,
    changes.java,
    servers.start_s3,
    servers.steer_s3,
    servers.list_s3,
    servers.start_rest,
    servers.steer_rest,
    servers.start_reference_catalog,
    servers.start_postgres,
    servers.start_untrusted,
]


def main() -> None:
    calls = {call.__name__: call for call in CALLS}
    # Whatever a library prints must not pass for a result.
    results = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    for line in sys.stdin:
        name, arguments = json.loads(line)
        try:
            answer = json.dumps({"result": calls[name](**arguments)})
        except Exception:  # noqa: BLE001 (it fails the test that called, and no other)
            answer = json.dumps({"error": traceback.format_exc()})
        print(answer, file=results, flush=True)
    os._exit(0)


main()
