"""An upstream on loopback that notes what it gets and answers as a test tells it to."""

import json
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PATIENCE = 30


@dataclass
class Seen:
    method: str
    target: str
    headers: Message
    body: bytes


class Exchange(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def chunks(self):
        if "chunked" not in self.headers.get("transfer-encoding", ""):
            yield self.rfile.read(int(self.headers.get("content-length", 0)))
            return
        while size := int(self.rfile.readline().strip() or "0", 16):
            yield self.rfile.read(size)
            self.rfile.readline()
        self.rfile.readline()

    def read(self):
        body = b"".join(self.chunks())
        self.server.seen.append(Seen(self.command, self.path, self.headers, body))
        return body

    def reply(self, body=b"", status=200, headers=()):
        self.send_response(status)
        for name, value in [*headers, ("content-length", len(body))]:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def reply_json(self, value):
        product = ("x-elastic-product", "Elasticsearch")
        headers = [("content-type", "application/json"), product]
        self.reply(json.dumps(value).encode(), headers=headers)

    def answer(self):
        self.server.answer(self)

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = do_OPTIONS = answer

    def log_message(self, *_):
        pass


def echo(exchange):
    exchange.reply(exchange.read())


class StandIn(ThreadingHTTPServer):
    """It owns its port from the start, and refuses connections until `start`."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Exchange, bind_and_activate=False)
        self.socket.bind(self.server_address)
        self.host = f"127.0.0.1:{self.socket.getsockname()[1]}"
        self.url = f"http://{self.host}"
        self.answer = echo
        self.seen = []
        self.accepted = []
        self.released = threading.Event()
        self.started = False

    def start(self):
        self.server_activate()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        self.started = True

    def hold(self):
        """Answers `/held` only once `released` is set."""

        def answer(exchange):
            body = exchange.read()
            if exchange.path == "/held":
                self.released.wait(PATIENCE)
            exchange.reply(body)

        self.answer = answer

    def process_request(self, request, client_address):
        self.accepted.append(request)
        super().process_request(request, client_address)

    def stop(self):
        self.released.set()
        if self.started:
            self.shutdown()
        self.server_close()

    def vanish(self):
        """Also ends the connections that are open."""
        self.stop()
        for connection in self.accepted:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
