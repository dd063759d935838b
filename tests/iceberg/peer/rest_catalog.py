"""A stand-in for a REST catalog, written from Iceberg's rest-catalog-open-api.yaml.

PyIceberg parses each commit, checks its requirements and applies its updates. On request a commit goes wrong.
"""

import time
from threading import Event, Thread
from typing import Any

import tables
from flask import Flask, request
from flask.typing import ResponseReturnValue
from pyiceberg import exceptions
from pyiceberg.partitioning import PartitionSpec
from pyiceberg.schema import Schema
from pyiceberg.table import CommitTableRequest, Table
from werkzeug.serving import make_server

CLIENT = {"grant_type": "client_credentials", "client_id": "mullion", "client_secret": "rest-hunter2"}
STATUSES: dict[type[Exception], int] = {
    exceptions.NoSuchNamespaceError: 404,
    exceptions.NoSuchTableError: 404,
    exceptions.NamespaceAlreadyExistsError: 409,
    exceptions.TableAlreadyExistsError: 409,
    exceptions.CommitFailedException: 409,
    ValueError: 400,
}


def error(status: int, message: str, kind: str = "RESTException") -> ResponseReturnValue:
    return {"error": {"message": message, "type": kind, "code": status}}, status


class RestCatalog:
    def __init__(self, lake: tables.Lake, vended: dict[str, str]) -> None:
        self.lake, self.vended, self.catalog = lake, vended, tables.catalog(lake)
        self.token_number = 0
        # The status for an unknown token, the seconds that a token lasts, and when the last one was granted.
        self.denial, self.token_life, self.granted_at = 401, 3600.0, 0.0
        self.denials = 0
        # The answer to every request, while there is one.
        self.outage: ResponseReturnValue | None = None
        # What is to befall the next commits.
        self.mishaps: list[str] = []
        # A commit that has not been applied, and may yet be.
        self.delayed: tuple[str, CommitTableRequest] | None = None
        self.is_hanging = Event()

        app, namespaces = Flask(__name__), "/api/v1/lakes/main/namespaces"
        app.before_request(self.admit)
        app.post("/api/v1/oauth/tokens")(self.grant)
        app.get("/api/v1/config")(self.config)
        app.post(namespaces)(self.create_namespace)
        app.get(f"{namespaces}/<namespace>")(self.load_namespace)
        app.post(f"{namespaces}/<namespace>/tables")(self.create_table)
        app.get(f"{namespaces}/<namespace>/tables/<name>")(self.load_table)
        app.post(f"{namespaces}/<namespace>/tables/<name>")(self.commit)
        for kind in STATUSES:
            app.register_error_handler(kind, self.refuse)
        server = make_server("127.0.0.1", 0, app, threaded=True)
        self.url = f"http://127.0.0.1:{server.port}/api"
        Thread(target=server.serve_forever, daemon=True).start()

    def steer(self, order: str) -> Any:
        match order:
            case "up":
                self.outage = None
            case "down":
                self.outage = error(503, "down for maintenance")
            case "proxy-404":
                self.outage = "404 page not found", 404
            case "proxy-page":
                self.outage = "<h1>Back soon</h1>", 200
            case "no-route":
                self.outage = error(404, "no such route", "NotFoundException")
            case "deny-with-403":
                self.denial = 403
            case "short-tokens":
                self.token_life = 1.0
            case "token-is-old":
                return time.monotonic() - self.granted_at > self.token_life
            case "denials":
                return self.denials
            case "expire-token":
                self.token_number += 1
            case "is-hanging":
                return self.is_hanging.is_set()
            case _:
                self.is_hanging.clear()
                self.mishaps.append(order)
        return None

    def admit(self) -> ResponseReturnValue | None:
        if self.outage:
            return self.outage
        is_known = request.headers.get("Authorization") == f"Bearer token-hunter2-{self.token_number}"
        if is_known or request.endpoint == "grant":
            return None
        self.denials += 1
        return error(self.denial, "unknown token")

    def refuse(self, problem: Exception) -> ResponseReturnValue:
        status = next(code for kind, code in STATUSES.items() if isinstance(problem, kind))
        return error(status, str(problem), type(problem).__name__.replace("Error", "Exception"))

    def grant(self) -> ResponseReturnValue:
        if any(request.form.get(name) != value for name, value in CLIENT.items()):
            said = f"{request.form.get('client_secret')} is not the secret"
            return {"error": "invalid_client", "error_description": said}, 400
        self.granted_at = time.monotonic()
        token = f"token-hunter2-{self.token_number}"
        return {"access_token": token, "token_type": "bearer", "expires_in": int(self.token_life)}

    def config(self) -> ResponseReturnValue:
        if request.args.get("warehouse") != "main lake":
            return error(404, "no such warehouse", "NoSuchWarehouseException")
        return {"defaults": {}, "overrides": {"prefix": "lakes/main"}}

    def create_namespace(self) -> ResponseReturnValue:
        levels = request.get_json()["namespace"]
        self.catalog.create_namespace(tuple(levels))
        return {"namespace": levels, "properties": {}}

    def load_namespace(self, namespace: str) -> ResponseReturnValue:
        levels = tuple(namespace.split("\x1f"))
        return {"namespace": levels, "properties": self.catalog.load_namespace_properties(levels)}

    def create_table(self, namespace: str) -> ResponseReturnValue:
        body = request.get_json()
        table = self.catalog.create_table(
            (*namespace.split("\x1f"), body["name"]),
            Schema.model_validate(body["schema"]),
            partition_spec=PartitionSpec.model_validate(body["partition-spec"]),
            properties=body["properties"],
        )
        return self.loaded(table)

    def load_table(self, namespace: str, name: str) -> ResponseReturnValue:
        return self.loaded(self.catalog.load_table((*namespace.split("\x1f"), name)))

    def loaded(self, table: Table) -> dict[str, Any]:
        return {
            "metadata-location": table.metadata_location,
            "metadata": table.metadata.model_dump(mode="json"),
            "storage-credentials": [{"prefix": table.location(), "config": self.vended}],
        }

    def commit(self, namespace: str, name: str) -> ResponseReturnValue:
        title = ".".join([*namespace.split("\x1f"), name])
        commit = CommitTableRequest.model_validate_json(request.get_data())
        if delayed := self.delayed:
            self.delayed = None
            self.apply(*delayed)
        mishap = self.mishaps.pop(0) if self.mishaps else ""
        if mishap == "rewrite-first":
            tables.rewrite(self.lake, title)
        if mishap == "widen-first":
            tables.widen(self.lake, title, "n")
        if mishap.startswith("delay"):
            self.delayed = title, commit
        elif not mishap.startswith("lose"):
            self.apply(title, commit)
        if mishap.endswith("-and-hang"):
            self.is_hanging.set()
            Event().wait()
        if "-and-say-" in mishap:
            return error(int(mishap[-3:]), "the commit's state is unknown")
        return self.loaded(self.catalog.load_table(title))

    def apply(self, title: str, commit: CommitTableRequest) -> None:
        self.catalog.commit_table(self.catalog.load_table(title), commit.requirements, commit.updates)
