"""Stand-ins for .ci/gateway, on loopback: a model hub, the storage behind it, and a registry's token service.

It runs in a folder that holds the hub's one repository in `model/`, and `token.key` and `token.crt`.
"""

import base64
import hashlib
import json
import ssl
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

HUB_PORT, STORAGE_PORT, TOKEN_PORT = 8001, 8002, 8003
HUB = f"http://127.0.0.1:{HUB_PORT}"
REPOSITORY = "acme/model"
COMMIT = "c0ffee" * 6 + "c0ff"
XET_HASH = "ab" * 32
PAGE_FILES = 2
LOGIN = "Basic " + base64.b64encode(b"me:secret").decode()
FILES = {str(path.relative_to("model")): path.read_bytes() for path in Path("model").rglob("*") if path.is_file()}


def is_large(name: str) -> bool:
    return name.endswith(".safetensors")


def hash_of(name: str) -> str:
    return (hashlib.sha256 if is_large(name) else hashlib.sha1)(FILES[name]).hexdigest()


def listed(name: str) -> dict[str, object]:
    entry: dict[str, object] = {"type": "file", "path": name, "size": len(FILES[name]), "oid": hash_of(name)[:40]}
    large = {"lfs": {"oid": hash_of(name), "size": len(FILES[name]), "pointerSize": 130}, "xetHash": XET_HASH}
    return entry | large if is_large(name) else entry


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self, path: str, query: dict[str, list[str]]) -> None:
        raise NotImplementedError

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        print(type(self).__name__, self.command, url.path, flush=True)
        self.answer(url.path, parse_qs(url.query))

    do_HEAD = do_GET

    def reply(self, status: int, body: bytes = b"", headers: dict[str, str] | None = None) -> None:
        self.send_response_only(status)
        for name, value in {"Content-Length": str(len(body)), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)


class Hub(Handler):
    def answer(self, path: str, query: dict[str, list[str]]) -> None:
        name = path.partition(f"/{COMMIT}/")[2] or path.partition("/resolve/main/")[2]
        if self.headers["Authorization"] != "Bearer hf_secret":
            self.reply(401, headers={"X-Error-Code": "GatedRepo"})
        elif path.startswith(f"/api/models/{REPOSITORY}/tree/"):
            self.list_files(path, int(query.get("cursor", ["0"])[0]))
        elif path in (f"/api/models/{REPOSITORY}", f"/api/models/{REPOSITORY}/revision/main"):
            about = {"id": REPOSITORY, "sha": COMMIT, "siblings": [{"rfilename": name} for name in FILES]}
            self.reply(200, json.dumps(about).encode())
        elif name not in FILES:
            self.reply(404, headers={"X-Error-Code": "EntryNotFound", "X-Repo-Commit": COMMIT})
        elif path.startswith("/api/resolve-cache/"):
            self.reply(200, FILES[name], {"ETag": f'"{hash_of(name)}"'})
        else:
            self.redirect(name)

    def list_files(self, path: str, cursor: int) -> None:
        end = cursor + PAGE_FILES
        more = {"Link": f'<{HUB}{path}?recursive=true&cursor={end}>; rel="next"'} if end < len(FILES) else {}
        self.reply(200, json.dumps([listed(name) for name in sorted(FILES)[cursor:end]]).encode(), more)

    def redirect(self, name: str) -> None:
        headers = {"X-Repo-Commit": COMMIT, "X-Linked-Etag": f'"{hash_of(name)}"', "Cache-Control": "no-store"}
        if not is_large(name):
            self.reply(307, headers=headers | {"Location": f"/api/resolve-cache/models/{REPOSITORY}/{COMMIT}/{name}"})
            return
        headers["X-Linked-Size"] = str(len(FILES[name]))
        headers["X-Xet-Hash"] = XET_HASH
        headers["Link"] = f'<{HUB}/api/models/{REPOSITORY}/xet-read-token/{COMMIT}>; rel="xet-auth"'
        if "xet-fileinfo" in self.headers.get("Accept", ""):
            self.reply(200, b"{}", headers)
        else:
            signed = f"http://127.0.0.1:{STORAGE_PORT}/{name}?signature={time.time_ns()}"
            self.reply(302, headers=headers | {"Location": signed})


class Storage(Handler):
    def answer(self, path: str, query: dict[str, list[str]]) -> None:
        if "Authorization" in self.headers or "signature" not in query:
            self.reply(400)
        else:
            self.reply(200, FILES[path[1:]], {"ETag": '"of-the-storage"'})


class Tokens(Handler):
    """Anybody may pull from `library/`. One who logs in may do anything."""

    def answer(self, path: str, query: dict[str, list[str]]) -> None:
        is_known = self.headers["Authorization"] == LOGIN
        names = [scope.split(":")[1] for scope in query.get("scope", [])]
        allowed = [name for name in names if is_known or name.startswith("library/")]
        actions = ["pull", "push"] if is_known else ["pull"]
        access = [{"type": "repository", "name": name, "actions": actions} for name in allowed]
        claims = {"iss": "test", "aud": "test", "exp": int(time.time()) + 300, "access": access}
        self.reply(200, json.dumps({"token": signed_token(claims)}).encode())


def signed_token(claims: dict[str, object]) -> str:
    def encode(data: bytes) -> bytes:
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    certificate = base64.b64encode(ssl.PEM_cert_to_DER_cert(Path("token.crt").read_text())).decode()
    header = {"typ": "JWT", "alg": "RS256", "x5c": [certificate]}
    text = b".".join(encode(json.dumps(part).encode()) for part in (header, claims))
    signature = subprocess.check_output(["openssl", "dgst", "-sha256", "-sign", "token.key"], input=text)
    return (text + b"." + encode(signature)).decode()


if __name__ == "__main__":
    for port, handler in [(HUB_PORT, Hub), (STORAGE_PORT, Storage), (TOKEN_PORT, Tokens)]:
        threading.Thread(target=ThreadingHTTPServer(("127.0.0.1", port), handler).serve_forever).start()
