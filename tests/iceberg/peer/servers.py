"""S3 and catalogs on loopback."""

import logging
import subprocess
from functools import cache
from pathlib import Path
from threading import Thread
from typing import Any

import boto3
from fussy_s3 import FussyS3
from rest_catalog import RestCatalog
from tables import Lake
from werkzeug import Response
from werkzeug.serving import make_server

KEYS = {"s3.access-key-id": "testing", "s3.secret-access-key": "s3-hunter2", "s3.region": "us-east-1"}
CATALOGS: dict[str, RestCatalog] = {}
HERE = Path(__file__).resolve().parent
REFERENCE_JARS = [
    "org.apache.iceberg:iceberg-core:1.11.0",
    "org.apache.iceberg:iceberg-core:1.11.0:jar:tests",
    "org.eclipse.jetty.ee10:jetty-ee10-servlet:12.1.5",
    "org.xerial:sqlite-jdbc:3.50.3.0",
]
# Each ends when its standard input closes, and so with this process.
CHILDREN: list[subprocess.Popen[str]] = []

logging.getLogger("werkzeug").setLevel(logging.ERROR)


@cache
def s3_server() -> FussyS3:
    return FussyS3()


@cache
def s3() -> Any:
    return boto3.client(
        "s3",
        endpoint_url=s3_server().url,
        aws_access_key_id=KEYS["s3.access-key-id"],
        aws_secret_access_key=KEYS["s3.secret-access-key"],
        region_name=KEYS["s3.region"],
    )


def start_s3(bucket: str) -> dict[str, str]:
    """Makes a bucket, and gives the properties that reach it."""
    s3().create_bucket(Bucket=bucket)
    return {**KEYS, "s3.endpoint": s3().meta.endpoint_url}


def steer_s3(bucket: str, habits: dict[str, Any]) -> None:
    s3_server().habits[bucket] = habits


def list_s3(bucket: str) -> list[str]:
    return [f"s3://{bucket}/{item['Key']}" for item in s3().list_objects_v2(Bucket=bucket)["Contents"]]


def start_rest(lake: Lake, vended: dict[str, str]) -> str:
    """Serves a SQL catalog over REST, and gives the address."""
    catalog = RestCatalog(lake, vended)
    CATALOGS[catalog.url] = catalog
    return catalog.url


def steer_rest(url: str, order: str) -> Any:
    return CATALOGS[url].steer(order)


def start_reference_catalog(warehouse: str) -> str:
    """Starts Apache Iceberg's own REST server, and gives the address."""
    return start_java("ReferenceCatalog.java", warehouse)


def start_untrusted() -> str:
    """Starts a server whose certificate nobody has signed, and gives the address."""
    server = make_server("127.0.0.1", 0, Response(), threaded=True, ssl_context="adhoc")
    Thread(target=server.serve_forever, daemon=True).start()
    return f"https://127.0.0.1:{server.port}"


def start_postgres() -> str:
    """Starts PostgreSQL with an empty database, and gives the address."""
    announce = 'echo "postgresql://$PGUSER:$PGPASSWORD@127.0.0.1:$PGPORT/$PGDATABASE" >&3; cat'
    # It would fail to clean up if it reported that to a reader who has gone.
    return start(["sh", "-c", 'exec pg_virtualenv -t sh -c "$0" 3>&1 >/dev/null', announce])


def start_java(source: str, *arguments: str) -> str:
    jars = subprocess.check_output([HERE.parents[2] / "scripts/jars", *REFERENCE_JARS], text=True).strip()
    return start(["java", "-XX:TieredStopAtLevel=1", "-cp", f"{jars}/*", str(HERE / source), *arguments])


def start(command: list[str]) -> str:
    """Gives the first line that it prints."""
    child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8")
    CHILDREN.append(child)
    return next(iter(child.stdout or [])).strip()
