"""Tables as PyIceberg and DuckDB see and change them."""

import json
import sqlite3
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.catalog import Catalog, load_catalog
from pyiceberg.conversions import from_bytes
from pyiceberg.partitioning import PartitionSpec
from pyiceberg.schema import Schema
from pyiceberg.table import Table
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import LongType

# A catalog's name and PyIceberg's properties for it.
Lake = dict[str, str]
Row = dict[str, Any]

LOCKS: dict[str, sqlite3.Connection] = {}


def catalog(lake: Lake) -> Catalog:
    return load_catalog(**lake)


@cache
def database() -> duckdb.DuckDBPyConnection:
    """It has its extensions from their packages, and downloads none."""
    connection = duckdb.connect(
        config={"autoinstall_known_extensions": False, "autoload_known_extensions": False, "threads": 1}
    )
    for name in ["avro", "httpfs", "iceberg"]:
        [path] = Path(str(files(f"duckdb_extension_{name}"))).rglob("*.duckdb_extension")
        connection.load_extension(str(path))
    connection.execute("SET GLOBAL TimeZone = 'UTC'")
    return connection


def connect(lake: Lake) -> duckdb.DuckDBPyConnection:
    connection = database().cursor()
    if endpoint := lake.get("s3.endpoint"):
        connection.execute(
            "CREATE OR REPLACE SECRET s3 (TYPE s3, KEY_ID ?, SECRET ?, ENDPOINT ?, REGION 'us-east-1',"
            " URL_STYLE 'path', USE_SSL false)",
            [lake["s3.access-key-id"], lake["s3.secret-access-key"], endpoint.removeprefix("http://")],
        )
    return connection


def plain(value: Any) -> Any:
    """A value as JSON. A timestamp is its epoch milliseconds."""
    if isinstance(value, datetime):
        since = value.replace(tzinfo=value.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
        return since // timedelta(milliseconds=1)
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Decimal):
        return str(value)
    return value.hex() if isinstance(value, bytes) else value


def rows_of(table: pa.Table) -> list[Row]:
    return [{name: plain(value) for name, value in row.items()} for row in table.to_pylist()]


def read(lake: Lake, table: str, snapshot: int | None = None, where: str = "true") -> dict[str, list[Row]]:
    """Each reader's rows, in one order."""
    loaded = catalog(lake).load_table(table)
    at = f", snapshot_from_id = {snapshot}" if snapshot else ""
    scan = f"SELECT * FROM iceberg_scan(?{at}) WHERE {where}"
    tables = {
        "pyiceberg": loaded.scan(row_filter=where, snapshot_id=snapshot).to_arrow(),
        "duckdb": connect(lake).execute(scan, [loaded.metadata_location]).to_arrow_table(),
    }
    return {reader: sorted(rows_of(rows), key=json.dumps) for reader, rows in tables.items()}


def scan(lake: Lake, table: str) -> list[Row]:
    """PyIceberg's rows alone."""
    return rows_of(catalog(lake).load_table(table).scan().to_arrow())


def query(lake: Lake, sql: str, tables: list[str]) -> list[Row]:
    """Runs SQL in DuckDB, which finds each table by its folder alone."""
    connection = connect(lake)
    for name in tables:
        folder = catalog(lake).load_table(name).location().removeprefix("file://")
        connection.execute(f"CREATE SCHEMA IF NOT EXISTS {name.split('.')[0]}")
        connection.execute(f"CREATE OR REPLACE VIEW {name} AS FROM iceberg_scan('{folder}')")
    return rows_of(connection.execute(sql).to_arrow_table())


def describe(lake: Lake, table: str) -> dict[str, Any]:
    loaded = catalog(lake).load_table(table)
    schema, current = loaded.schema(), loaded.current_snapshot()
    manifests = current.manifests(loaded.io) if current else []
    live = [entry.data_file for manifest in manifests for entry in manifest.fetch_manifest_entry(loaded.io)]
    snapshots = sorted(loaded.snapshots(), key=lambda snapshot: snapshot.sequence_number or 0)
    return {
        "version": loaded.format_version,
        "columns": {field.name: str(field.field_type) for field in schema.fields},
        "primary_key": sorted(schema.identifier_field_names()),
        "partitioning": [
            f"{field.transform}({schema.find_column_name(field.source_id)})" for field in loaded.spec().fields
        ],
        "snapshots": [snapshot.snapshot_id for snapshot in snapshots],
        "operations": [snapshot.summary.operation.value for snapshot in snapshots if snapshot.summary],
        "manifests": len(manifests),
        "data_files": sum(file.content == 0 for file in live),
        "position_deletes": sum(file.record_count for file in live if file.content == 1),
        "delete_files": sum(file.content != 0 for file in live),
        "properties": loaded.properties,
        "references": sorted(loaded.refs()),
        "reachable": sorted(reachable(loaded)),
    }


def files_of(lake: Lake, table: str) -> list[Row]:
    """What the manifests say of each local data file, and how the file is compressed."""
    loaded = catalog(lake).load_table(table)
    schema = loaded.schema()

    def by_name(bounds: dict[int, bytes] | None) -> Row:
        fields = [field for field in schema.fields if field.field_id in (bounds or {})]
        return {one.name: plain(from_bytes(one.field_type, (bounds or {})[one.field_id])) for one in fields}

    def codec(path: str) -> str:
        return str(pq.read_metadata(path.removeprefix("file://")).row_group(0).column(0).compression)

    return [
        {
            "partition": [plain(task.file.partition[at]) for at in range(len(task.file.partition))],
            "rows": task.file.record_count,
            "counted": [one.name for one in schema.fields if one.field_id in (task.file.value_counts or {})],
            "lower": by_name(task.file.lower_bounds),
            "upper": by_name(task.file.upper_bounds),
            "codec": codec(task.file.file_path),
        }
        for task in loaded.scan().plan_files()
    ]


def reachable(table: Table) -> set[str]:
    """Every file that the table's metadata leads to."""
    paths = {table.metadata_location, *(entry.metadata_file for entry in table.metadata.metadata_log)}
    for snapshot in table.snapshots():
        paths.add(snapshot.manifest_list)
        for manifest in snapshot.manifests(table.io):
            if manifest.manifest_path not in paths:
                paths.add(manifest.manifest_path)
                paths.update(entry.data_file.file_path for entry in manifest.fetch_manifest_entry(table.io))
    return paths


def create(
    lake: Lake,
    table: str,
    fields: list[Row],
    version: int = 2,
    partition_by: list[str] | None = None,
    properties: dict[str, str] | None = None,
) -> None:
    """`fields` are as in a metadata file, without their ids."""
    numbered = [{"id": number, "required": False, **field} for number, field in enumerate(fields, 1)]
    schema = Schema.model_validate({"type": "struct", "fields": numbered})
    partition = [
        {
            "source-id": schema.find_field(name).field_id,
            "field-id": number,
            "name": name,
            "transform": "identity",
        }
        for number, name in enumerate(partition_by or [], 1000)
    ]
    catalog(lake).create_namespace_if_not_exists(table.rsplit(".", 1)[0])
    catalog(lake).create_table(
        table,
        schema,
        partition_spec=PartitionSpec.model_validate({"fields": partition}),
        properties={"format-version": str(version), **(properties or {})},
    )


def append(lake: Lake, table: str, rows: list[Row]) -> None:
    loaded = catalog(lake).load_table(table)
    loaded.append(pa.Table.from_pylist(rows, loaded.schema().as_arrow()))


def rewrite(lake: Lake, table: str) -> None:
    """Puts the same rows in other files, in another order."""
    loaded = catalog(lake).load_table(table)
    rows = loaded.scan().to_arrow()
    loaded.overwrite(rows.take(list(reversed(range(len(rows))))))


def repartition(lake: Lake, table: str, column: str) -> None:
    with catalog(lake).load_table(table).update_spec() as update:
        update.add_field(column, IdentityTransform())


def widen(lake: Lake, table: str, column: str) -> None:
    with catalog(lake).load_table(table).update_schema() as update:
        update.update_column(column, LongType())


def tag(lake: Lake, table: str) -> int:
    loaded = catalog(lake).load_table(table)
    snapshot = loaded.metadata.current_snapshot_id
    assert snapshot
    loaded.manage_snapshots().create_tag(snapshot, "audit").commit()
    return snapshot


def drop(lake: Lake, table: str) -> None:
    catalog(lake).drop_table(table)


def lock(lake: Lake, locked: bool) -> None:
    """Keeps others from changing a SQLite catalog, which they can still read."""
    path = lake["uri"].removeprefix("sqlite:///")
    if locked:
        LOCKS[path] = sqlite3.connect(path, timeout=60)
        LOCKS[path].execute("BEGIN IMMEDIATE")
    else:
        LOCKS.pop(path).close()
