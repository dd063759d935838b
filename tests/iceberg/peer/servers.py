"""S3 and REST catalogs on loopback."""

import logging
from functools import cache
from typing import Any

import boto3
from moto.server import ThreadedMotoServer
from rest_catalog import RestCatalog
from tables import Lake

KEYS = {"s3.access-key-id": "testing", "s3.secret-access-key": "s3-hunter2", "s3.region": "us-east-1"}
CATALOGS: dict[str, RestCatalog] = {}

logging.getLogger("werkzeug").setLevel(logging.ERROR)


@cache
def s3() -> Any:
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    return boto3.client(
        "s3",
        endpoint_url=f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        aws_access_key_id=KEYS["s3.access-key-id"],
        aws_secret_access_key=KEYS["s3.secret-access-key"],
        region_name=KEYS["s3.region"],
    )


def start_s3(bucket: str) -> dict[str, str]:
    """Makes a bucket, and gives the properties that reach it."""
    s3().create_bucket(Bucket=bucket)
    return {**KEYS, "s3.endpoint": s3().meta.endpoint_url}


def list_s3(bucket: str) -> list[str]:
    return [f"s3://{bucket}/{item['Key']}" for item in s3().list_objects_v2(Bucket=bucket)["Contents"]]


def start_rest(lake: Lake, vended: dict[str, str]) -> str:
    """Serves a SQL catalog over REST, and gives the address."""
    catalog = RestCatalog(lake, vended)
    CATALOGS[catalog.url] = catalog
    return catalog.url


def steer_rest(url: str, order: str) -> Any:
    return CATALOGS[url].steer(order)
