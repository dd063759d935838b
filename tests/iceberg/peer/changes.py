"""What other writers do to a table's columns, settings and files."""

import json
import subprocess
import uuid
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import servers
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.table import Table
from pyiceberg.table.name_mapping import create_mapping_from_schema
from pyiceberg.typedef import Record
from pyiceberg.types import PrimitiveType
from tables import Lake, Row, catalog


def alter(lake: Lake, table: str, changes: list[list[str]]) -> None:
    """Each change is a commit: a method of PyIceberg's `UpdateSchema`, a column, and a type or another column."""
    for method, column, *rest in changes:
        takes_type = method in ("add_column", "update_column")
        arguments = [PrimitiveType.model_validate(one) if takes_type else one for one in rest]
        path = tuple(column.split(".")) if method == "add_column" else column
        with catalog(lake).load_table(table).update_schema() as update:
            getattr(update, method)(path, *arguments)


def set_properties(lake: Lake, table: str, properties: dict[str, str | None]) -> None:
    """`None` removes one."""
    with catalog(lake).load_table(table).transaction() as transaction:
        transaction.set_properties({name: value for name, value in properties.items() if value is not None})
        transaction.remove_properties(*(name for name, value in properties.items() if value is None))


def upgrade(lake: Lake, table: str) -> None:
    with catalog(lake).load_table(table).transaction() as transaction:
        transaction.upgrade_table_version(2)


def refer(lake: Lake, table: str, kind: str, name: str, retention: dict[str, int]) -> None:
    """Makes a `tag` or a `branch` of the current snapshot."""
    loaded = catalog(lake).load_table(table)
    create = getattr(loaded.manage_snapshots(), f"create_{kind}")
    create(loaded.metadata.current_snapshot_id, name, **retention).commit()


def new_file(table: Table) -> Path:
    folder = Path(table.location().removeprefix("file://"), "data")
    folder.mkdir(exist_ok=True)
    return folder / f"{uuid.uuid4()}.parquet"


def import_file(lake: Lake, table: str, rows: list[Row], partition: list[Any], mapped: bool) -> None:
    """Adds a file as Hive wrote them: without field ids or partition columns, and with INT96 timestamps."""
    loaded = catalog(lake).load_table(table)
    path = new_file(loaded)
    content = pa.Table.from_pylist([{**row, "ts": datetime.fromisoformat(row["ts"])} for row in rows])
    pq.write_table(content, path, use_deprecated_int96_timestamps=True, store_schema=False)
    file = DataFile.from_args(
        content=DataFileContent.DATA,
        file_path=f"file://{path}",
        file_format=FileFormat.PARQUET,
        partition=Record(*partition),
        record_count=len(rows),
        file_size_in_bytes=path.stat().st_size,
    )
    with loaded.transaction() as transaction:
        if mapped:
            mapping = create_mapping_from_schema(loaded.schema()).model_dump_json()
            transaction.set_properties({"schema.name-mapping.default": mapping})
        with transaction.update_snapshot().fast_append() as append:
            append.append_data_file(file)


def delete(lake: Lake, table: str, key: str, by: str) -> None:
    """Has Java commit a delete, by `position` or `equality`, of one `key`'s rows in a table with no partitions."""
    loaded = catalog(lake).load_table(table)
    key_id, path = loaded.schema().find_field("key").field_id, new_file(loaded)
    rows: list[Row] = [{"key": key}]
    fields = [("key", pa.string(), key_id)]
    if by == "position":
        files = sorted(task.file.file_path for task in loaded.scan().plan_files())
        keys = {file: pq.read_table(file.removeprefix("file://"))["key"].to_pylist() for file in files}
        rows = [{"file_path": file, "pos": keys[file].index(key)} for file in files if key in keys[file]]
        fields = [("file_path", pa.string(), 2147483546), ("pos", pa.int64(), 2147483545)]
    columns = [
        pa.field(name, kind, False, {"PARQUET:field_id": str(number)}) for name, kind, number in fields
    ]
    pq.write_table(pa.Table.from_pylist(rows, pa.schema(columns)), path)
    java(lake, table, f"add-{by}-deletes", [str(path), len(rows), key_id])


@cache
def other_writer() -> subprocess.Popen[str]:
    servers.start_java("OtherWriter.java")
    return servers.CHILDREN[-1]


def java(lake: Lake, table: str, action: str, arguments: list[Any]) -> Any:
    """Calls OtherWriter.java, on a SQLite catalog."""
    child, database = other_writer(), lake["uri"].removeprefix("sqlite:///")
    assert child.stdin and child.stdout
    call = {"database": database, "table": table, "action": action, "arguments": arguments}
    print(json.dumps(call), file=child.stdin, flush=True)
    answer = json.loads(child.stdout.readline())
    assert "error" not in answer, answer["error"]
    return sorted(answer["result"])
