"""A stand-in for an S3 server on loopback, whose every answer a test can replace."""

import re
import threading
from datetime import UTC, datetime
from email.utils import format_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

ENTRY = "<Contents><Key>{}</Key><Size>{}</Size><LastModified>{:%Y-%m-%dT%H:%M:%SZ}</LastModified></Contents>"


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    bucket = "/bucket"

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body), "ETag": '"1"'} | headers).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(body)
        return True

    def refuse(self, status, code, **headers):
        return self.reply(status, f"<Error><Code>{code}</Code></Error>".encode(), **headers)

    @property
    def key_id(self):
        found = re.search(r"Credential=([^/]+)/", self.headers.get("Authorization") or unquote(self.path))
        return found and found[1]

    def handle_any(self):
        url = urlsplit(self.path)
        self.body, self.query = self.rfile.read(int(self.headers.get("Content-Length", 0))), parse_qs(url.query)
        self.key = unquote(url.path).partition(self.bucket)[2].lstrip("/")
        self.server.requests.append((self.command, self.key, self.headers))
        if not self.server.trouble(self):
            self.serve()

    def serve(self):
        objects = self.server.objects
        if self.command == "PUT":
            new = (self.body, datetime.now(UTC).replace(microsecond=0))
            if self.headers.get("If-None-Match") != "*" and self.headers.get("x-goog-if-generation-match") != "0":
                objects[self.key] = new
                return self.reply(200)
            return (
                self.reply(200) if objects.setdefault(self.key, new) is new else self.refuse(412, "PreconditionFailed")
            )
        if self.command == "DELETE":
            objects.pop(self.key, None)
            return self.reply(204)
        if self.command == "POST":
            keys = re.findall("<Key>(.*?)</Key>", self.body.decode())
            rows = [f"<Deleted><Key>{key}</Key></Deleted>" for key in keys if objects.pop(key, None) or key]
            return self.reply(200, f"<DeleteResult>{''.join(rows)}</DeleteResult>".encode())
        if self.key:
            content, time = objects.get(self.key, (None, None))
            if time is None:
                return self.refuse(404, "NoSuchKey")
            return self.reply(200, content, Last_Modified=format_datetime(time, usegmt=True))
        assert self.query["list-type"] == ["2"]
        listed = sorted(objects.copy().items())
        found = [ENTRY.format(k, len(c), t) for k, (c, t) in listed if k.startswith(self.query["prefix"][0])]
        return self.reply(200, f"<ListBucketResult>{''.join(found)}</ListBucketResult>".encode())

    do_GET = do_PUT = do_POST = do_DELETE = handle_any


class FakeS3(ThreadingHTTPServer):
    """`trouble(request)` may answer in the server's place, and then returns True."""

    daemon_threads, request_queue_size, handler = True, 64, Handler

    def __init__(self, trouble=lambda request: False):
        super().__init__(("127.0.0.1", 0), self.handler)
        self.objects, self.requests, self.trouble = {}, [], trouble
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def handle_error(self, *_):
        pass

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()
