"""moto's S3, with the habits of a slow link and of stricter stores."""

import time
from collections import defaultdict
from collections.abc import Iterable
from threading import Thread
from typing import Any

from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug import Request, Response
from werkzeug.serving import make_server


def refusal(code: str) -> Response:
    return Response(f"<Error><Code>{code}</Code><Message>on request</Message></Error>", 400)


class FussyS3:
    """It wants all parts of an upload but the last to be of one size, as Cloudflare's R2 does."""

    def __init__(self) -> None:
        self.moto = DomainDispatcherApplication(create_backend_app)
        # By bucket: the `seconds` that each upload of a data file takes, and the `code` with which it is refused.
        self.habits: dict[str, dict[str, Any]] = defaultdict(dict)
        # The size of each part, by the upload and the part's number.
        self.parts: dict[str, dict[int, int]] = defaultdict(dict)
        server = make_server("127.0.0.1", 0, self, threaded=True)
        self.url = f"http://127.0.0.1:{server.port}"
        Thread(target=server.serve_forever, daemon=True).start()

    def __call__(self, environ: Any, start_response: Any) -> Iterable[bytes]:
        return (self.objection(Request(environ)) or self.moto)(environ, start_response)

    def objection(self, request: Request) -> Response | None:
        habits = self.habits[request.path.split("/")[1]]
        upload = request.args.get("uploadId", "")
        if request.method == "PUT" and "/data/" in request.path:
            time.sleep(habits.get("seconds", 0))
            if "code" in habits:
                return refusal(habits["code"])
        if upload and request.method == "PUT":
            self.parts[upload][int(request.args["partNumber"])] = request.content_length or 0
        if upload and request.method == "POST":
            *sizes, last = [size for _, size in sorted(self.parts[upload].items())]
            if any(size != sizes[0] or size < last for size in sizes):
                return refusal("InvalidPart")
        return None
