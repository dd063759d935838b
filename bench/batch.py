"""DuckDB. As a program, given a statement and a number of threads, it prints the seconds that the statement took."""

import sys
import time

import duckdb


def connect() -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    connection.execute("SET enable_progress_bar = false; SET preserve_insertion_order = false")
    return connection


if __name__ == "__main__":
    with connect() as database:
        database.execute(f"SET threads = {int(sys.argv[2])}")
        started = time.perf_counter()
        database.execute(sys.argv[1])
        print(time.perf_counter() - started)
