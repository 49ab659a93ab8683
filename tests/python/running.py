"""The gateway as a process, and ways to talk to it."""

import http.client
import json
import os
import re
import socket
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path

from stand_in import PATIENCE

ROOT = Path(__file__).parents[2]
POLICIES = ROOT / "examples/gateway/policies"
BINARY = (
    Path(os.environ.get("WEIR_EXAMPLES", ROOT / "target/debug/examples")) / "gateway"
)
TOKEN = "open-sesame"
INSTALLED = BINARY.parents[2] / "installed/bin/weir-gateway"
RELEASED = BINARY.parents[2] / "released-gateway/bin/weir-gateway"


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.02)


def run(*flags):
    return subprocess.run(
        [BINARY, *flags], capture_output=True, text=True, timeout=PATIENCE, check=False
    )


def call(url, method="GET", body=None, token=TOKEN):
    data = None if body is None else json.dumps(body).encode()
    headers = {"authorization": f"Bearer {token}"}
    request = urllib.request.Request(url, data, headers, method=method)
    try:
        with urllib.request.urlopen(request, timeout=PATIENCE) as response:
            return response.status, json.load(response)
    except urllib.error.HTTPError as error:
        return error.code, json.load(error)


def error_of(response):
    assert response.headers["content-type"] == "application/json"
    return response.status, json.loads(response.body)["error"]["code"]


def read_response(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    response.body = response.read()
    return response


class Gateway:
    def __init__(self, folder, upstreams, policy, node_policy, flags, binary=BINARY):
        self.policy, self.node_policy = folder / "policy.toml", folder / "nodes.toml"
        self.log, self.output = folder / "stderr", folder / "stdout"
        self.policy.write_text(policy)
        command = [binary, "--policy", self.policy, "--listen", "127.0.0.1:0", *flags]
        if node_policy is not None:
            self.node_policy.write_text(node_policy)
            command += ["--node-policy", self.node_policy]
        for upstream in upstreams:
            command += ["--upstream", upstream.url]
        with self.output.open("w") as output, self.log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=output, stderr=log)

    def wait_until_listening(self):
        until(
            lambda: "\n" in self.output.read_text() or self.process.poll() is not None
        )
        line = self.output.read_text().partition("\n")[0]
        assert re.match(r"listening on https?://127.0.0.1:", line), self.log.read_text()
        self.url = line.removeprefix("listening on ")
        self.address = ("127.0.0.1", int(line.rpartition(":")[2]))

    def request(self, method="GET", target="/", body=None, headers=None):
        """A body that is a list is sent in chunks."""
        connection = http.client.HTTPConnection(*self.address, timeout=PATIENCE)
        try:
            connection.request(method, target, body, headers or {})
            response = connection.getresponse()
            response.body = response.read()
            return response
        finally:
            connection.close()

    def logs(self, text):
        until(lambda: text in self.log.read_text())

    def statuses(self, count, *request):
        return [self.request(*request).status for _ in range(count)]

    def connect(self, first_bytes=b""):
        connection = socket.create_connection(self.address, timeout=PATIENCE)
        connection.sendall(first_bytes)
        return connection

    def raw(self, request):
        with self.connect(request.encode()) as connection:
            return read_response(connection)
