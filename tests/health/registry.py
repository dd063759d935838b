"""A stand-in for a schema registry, written from the API that Confluent publishes.

It prints its port, and one that refuses connections. It notes each request in FOLDER/requests. While
FOLDER/fault holds a status, every request gets that with a page as a proxy would send it; 0 hangs up. With
--lag, it knows no schema until that long after the first request.
"""

import argparse
import json
import re
import socket
import ssl
import time
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

Json = dict[str, Any]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--authorization", help="the header that reading needs")
parser.add_argument("--tls", type=Path, help="a PEM file with a key and its certificate")
parser.add_argument("--lag", type=float, default=0, help="in seconds")
options = parser.parse_args()

schemas: list[Json] = []
subjects: dict[str, list[int]] = {}


def register(subject: str, schema: Json) -> Json:
    if schema not in schemas:
        schemas.append(schema)
    schema_id = schemas.index(schema) + 1
    if schema_id not in subjects.setdefault(subject, []):
        subjects[subject].append(schema_id)
    return {"id": schema_id}


@cache
def first_asked_at() -> float:
    return time.monotonic()


def look_up(path: str) -> tuple[int, Json]:
    if match := re.fullmatch(r"/schemas/ids/(\d+)", path):
        if first_asked_at() + options.lag <= time.monotonic() and 1 <= int(match[1]) <= len(schemas):
            return 200, schemas[int(match[1]) - 1]
        return 404, {"error_code": 40403, "message": "Schema not found"}
    if match := re.fullmatch(r"/subjects/([^/]+)/versions/(\d+)", path):
        subject, version = unquote(match[1]), int(match[2])
        if subject not in subjects:
            return 404, {"error_code": 40401, "message": "Subject not found"}
        if not 1 <= version <= len(subjects[subject]):
            return 404, {"error_code": 40402, "message": "Version not found"}
        schema_id = subjects[subject][version - 1]
        return 200, {"subject": subject, "version": version, "id": schema_id, **schemas[schema_id - 1]}
    return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        with (options.folder / "requests").open("a") as log:
            print(self.path, file=log)
        try:
            fault = int((options.folder / "fault").read_text() or 0)
        except FileNotFoundError:
            fault = None
        if fault is not None:
            if fault:
                self.send_error(fault)
        elif options.authorization not in (None, self.headers["Authorization"]):
            self.answer(401, {"error_code": 401, "message": "Unauthorized"})
        else:
            self.answer(*look_up(urlsplit(self.path).path))

    def do_POST(self) -> None:
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if match := re.fullmatch(r"/subjects/([^/]+)/versions", self.path):
            self.answer(200, register(unquote(match[1]), schema))
        else:
            self.answer(404, {"error_code": 404, "message": "HTTP 404 Not Found"})

    def answer(self, status: int, body: Json) -> None:
        text = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    def log_message(self, format: str, *args: object) -> None:
        pass


known = options.folder / "schemas.json"
for name, known_schema in json.loads(known.read_text()) if known.exists() else []:
    register(name, known_schema)
server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
if options.tls:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(options.tls)
    server.socket = context.wrap_socket(server.socket, server_side=True)
deaf = socket.socket()
deaf.bind(("127.0.0.1", 0))
print(server.server_port, deaf.getsockname()[1], flush=True)
server.serve_forever()
