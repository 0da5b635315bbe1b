"""A stand-in for the Hub on loopback, for the real client. It also serves plain files, and can misbehave."""

import base64
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

TOKEN = "hf_thesecrettokenofthetests"


class Refusal(Exception):
    def __init__(self, status, code=""):
        self.status, self.code = status, code


class Repo:
    def __init__(self, private=False):
        self.private, self.gated, self.writable = private, False, True
        self.commits, self.messages, self.branches, self.tags = {}, [], {}, {}
        self.commit("main", {}, "initial")

    def commit(self, branch, files, message=""):
        sha = hashlib.sha1(f"{id(self)} {len(self.commits)}".encode()).hexdigest()
        self.commits[sha], self.branches[branch] = files, sha
        self.messages.append(message)
        return sha

    def sha(self, revision):
        sha = (self.branches | self.tags).get(revision, revision)
        if sha not in self.commits:
            raise Refusal(404, "RevisionNotFound")
        return sha

    def files(self, revision="main"):
        return self.commits[self.sha(revision)]


class FakeHub:
    def __init__(self):
        self.repos, self.plain, self.requests, self.lock = {}, {}, [], threading.Lock()
        #: `trouble(method, path)` may return a status, "drop" (half a reply), or "lose" (done, but answered with 502).
        self.trouble = None
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), type("Handler", (Handler,), {"hub": self}))
        self.server.handle_error = lambda *_: None
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, daemon=True).start()

    def add(self, kind, name, files):
        self.repos[kind, name] = repo = Repo()
        repo.commit("main", files)
        return repo

    def serve(self, path, content):
        self.plain[path] = content
        return f"{self.url}/plain/{path}"


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self):
        url = urlsplit(self.path)
        self.query, self.body = parse_qs(url.query), self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.hub.requests.append((self.command, url.path))
        trouble = self.hub.trouble and self.hub.trouble(self.command, url.path)
        try:
            if isinstance(trouble, int):
                raise Refusal(trouble)
            with self.hub.lock:
                reply = self.route(url.path)
            if trouble == "lose":
                raise Refusal(502)
        except Refusal as refusal:
            reply = (refusal.status, {"X-Error-Code": refusal.code}, json.dumps({"error": refusal.code}).encode())
        status, headers, body = reply if isinstance(reply, tuple) else (200, {}, json.dumps(reply).encode())
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if trouble == "drop" else body)

    do_GET = do_HEAD = do_POST = do_DELETE = answer

    @property
    def signed_in(self):
        return self.headers.get("Authorization") == f"Bearer {TOKEN}"

    def repo(self, kind, name):
        repo = self.hub.repos.get((kind, name))
        if repo is None or (repo.private and not self.signed_in):
            raise Refusal(404, "RepoNotFound")
        return repo

    def route(self, path):
        if path.startswith("/plain/"):
            return self.content(self.hub.plain.get(unquote(path.removeprefix("/plain/"))), {})
        if path == "/api/validate-yaml":
            return {}
        if path == "/api/repos/create":
            return self.create(json.loads(self.body))
        if match := re.fullmatch(r"/api/(model|dataset)s/([^/]+/[^/]+)/?([^/]*)/?([^/]*)/?(.*)", path):
            kind, name, action, revision, rest = map(unquote, match.groups())
            return self.api(self.repo(kind, name), name, action, revision or "main", rest)
        if match := re.fullmatch(r"/(datasets/)?([^/]+/[^/]+)/resolve/([^/]+)/(.+)", path):
            repo = self.repo("dataset" if match[1] else "model", match[2])
            if repo.gated and match[4] != "README.md":
                raise Refusal(403, "GatedRepo")
            sha = repo.sha(unquote(match[3]))
            return self.content(repo.files(sha).get(unquote(match[4])), {"X-Repo-Commit": sha})
        raise Refusal(404)

    def content(self, data, headers):
        if data is None:
            raise Refusal(404, "EntryNotFound")
        headers |= {"ETag": f'"{hashlib.sha1(data).hexdigest()}"', "Accept-Ranges": "bytes"}
        if match := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            start, stop = int(match[1]), min(int(match[2] or len(data)) + 1, len(data))
            return 206, headers | {"Content-Range": f"bytes {start}-{stop - 1}/{len(data)}"}, data[start:stop]
        return 200, headers, data

    def create(self, request):
        if not self.signed_in:
            raise Refusal(401)
        kind, name = request.get("type", "model"), f"{request['organization'] or 'someone'}/{request['name']}"
        status = 409 if (kind, name) in self.hub.repos else 200
        self.hub.repos.setdefault((kind, name), Repo(request.get("visibility") == "private"))
        return status, {}, json.dumps({"url": f"{self.hub.url}/{'datasets/' * (kind == 'dataset')}{name}"}).encode()

    def api(self, repo, name, action, revision, rest):
        writes = action in ("preupload", "commit", "tag", "branch") or rest == "write" or revision == "write"
        if writes and not (self.signed_in and repo.writable):
            raise Refusal(403)
        if action == "auth-check":
            return {}
        if action == "refs":
            refs = {"branches": repo.branches, "tags": repo.tags, "converts": {}}
            return {kind: [{"name": n, "ref": n, "targetCommit": sha} for n, sha in refs[kind].items()] for kind in refs}
        if action in ("tag", "branch"):
            return self.reference(repo, action, revision)
        files = repo.files(revision)
        if action in ("", "revision"):
            siblings = [{"rfilename": path} for path in files]
            return {"id": name, "sha": repo.sha(revision), "private": repo.private, "siblings": siblings}
        if action == "preupload":
            paths = [file["path"] for file in json.loads(self.body)["files"]]
            return {"files": [{"path": path, "uploadMode": "regular", "shouldIgnore": False} for path in paths]}
        if action == "commit":
            return self.commit(repo, name, revision)
        folders = {path[: match.start()] for path in files for match in re.finditer("/", path)}
        entries = {path: {"type": "directory", "path": path, "oid": "0", "size": 0} for path in sorted(folders)}
        entries |= {path: {"type": "file", "path": path, "oid": "0", "size": len(files[path])} for path in files}
        if action == "paths-info":
            return [entries[path] for path in parse_qs(self.body.decode()).get("paths", []) if path in entries]
        if action != "tree" or (rest and rest not in folders):
            raise Refusal(404, "EntryNotFound")
        prefix, deep = rest and f"{rest}/", self.query.get("recursive", [""])[0].lower() == "true"
        return [entry for path, entry in entries.items() if path.startswith(prefix) and (deep or "/" not in path[len(prefix) :])]

    def reference(self, repo, kind, revision):
        table, request = repo.tags if kind == "tag" else repo.branches, json.loads(self.body or "{}")
        if self.command == "DELETE":
            if table.pop(revision, None) is None:
                raise Refusal(404, "RevisionNotFound")
            return {}
        name, target = (request["tag"], revision) if kind == "tag" else (revision, request.get("startingPoint", "main"))
        if name in table:
            raise Refusal(409)
        table[name] = repo.sha(target)
        return {}

    def commit(self, repo, name, branch):
        files, (header, *lines) = dict(repo.files(branch)), map(json.loads, self.body.splitlines())
        if len(lines) > 100:
            raise Refusal(413)
        for line in lines:
            path = line["value"]["path"]
            if line["key"] == "file":
                files[path] = base64.b64decode(line["value"]["content"])
                continue
            gone = [each for each in files if each == path or each.startswith(path.rstrip("/") + "/")]
            if not gone:
                raise Refusal(404, "EntryNotFound")
            files = {each: content for each, content in files.items() if each not in gone}
        sha = repo.commit(branch, files, header["value"]["summary"])
        return {"commitUrl": f"{self.hub.url}/{name}/commit/{sha}", "commitOid": sha}
