"""Clients: floods that send as fast as they are answered, and polite ones that keep a pace."""

import http.client
import json
import statistics
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import urlsplit

SECONDS = 30
# A polite request that takes longer counts as not served.
POLITE_PATIENCE = 1
FLOOD_PATIENCE = 60
PAUSE_AFTER_REFUSAL = 0.1


@dataclass
class Request:
    path: str
    body: bytes
    documents: int = 0


@dataclass
class Answer:
    # "served", "front" or "engine" for who refused it, or "lost".
    outcome: str
    seconds: float
    documents: int = 0
    ended: float = field(default_factory=time.monotonic)


@dataclass
class Answers:
    all: list[Answer] = field(default_factory=list)

    def count(self, *outcomes: str) -> int:
        return sum(it.outcome in outcomes for it in self.all)

    def served(self) -> float:
        return 100 * self.count("served") / max(1, len(self.all))

    def refused_by_engine(self) -> float:
        """In percent of those that the engine has answered."""
        return 100 * self.count("engine") / max(1, self.count("served", "engine"))

    def median(self) -> float:
        return statistics.median(it.seconds for it in self.all)


class Client:
    def __init__(self, url: str, key: str, patience: float) -> None:
        self.connection = http.client.HTTPConnection(
            urlsplit(url).netloc, timeout=patience
        )
        self.headers = {
            "authorization": f"Bearer {key}",
            "content-type": "application/json",
        }
        self.patience, self.body = patience, b""

    def send(self, request: Request) -> Answer:
        started = time.monotonic()
        try:
            self.connection.request("POST", request.path, request.body, self.headers)
            response = self.connection.getresponse()
            self.body = response.read()
        except (OSError, http.client.HTTPException):
            self.connection.close()
            return Answer("lost", time.monotonic() - started)
        seconds = time.monotonic() - started
        if response.getheader("retry-after"):
            return Answer("front", seconds)
        if seconds > self.patience or response.status in (502, 504):
            return Answer("lost", seconds)
        start = self.body[:2000]
        has_failed = b'"errors":true' in start or b'"failures":' in start
        if response.status >= 300 or has_failed:
            return Answer("engine", seconds)
        return Answer("served", seconds, request.documents)


class Load:
    """Clients that run side by side, from when they are added until `wait` returns."""

    def __init__(self, url: str, seconds: float = SECONDS) -> None:
        self.url, self.end = url, time.monotonic() + seconds
        self.threads: list[threading.Thread] = []

    def spawn(self, work: Callable[..., object], *arguments: object) -> None:
        thread = threading.Thread(target=work, args=arguments, daemon=True)
        thread.start()
        self.threads.append(thread)

    def flood(self, key: str, clients: int, nth: Callable[[int], Request]) -> Answers:
        answers = Answers()

        def work(number: int) -> None:
            client = Client(self.url, key, FLOOD_PATIENCE)
            while time.monotonic() < self.end:
                answer = client.send(nth(number))
                answers.all.append(answer)
                number += clients + 1
                if answer.outcome != "served":
                    time.sleep(PAUSE_AFTER_REFUSAL)
            client.connection.close()

        for number in range(clients):
            self.spawn(work, number)
        return answers

    def paced(self, pause: float, send: Callable[[], Answer]) -> Answers:
        """Each is sent on time, whether the last was answered or not."""
        answers = Answers()

        def work() -> None:
            while time.monotonic() < self.end:
                self.spawn(lambda: answers.all.append(send()))
                time.sleep(pause)

        self.spawn(work)
        return answers

    def polite(self, key: str, pause: float, request: Request) -> Answers:
        def send() -> Answer:
            client = Client(self.url, key, POLITE_PATIENCE)
            answer = client.send(request)
            client.connection.close()
            return answer

        return self.paced(pause, send)

    def wait(self) -> None:
        # The list grows meanwhile.
        for thread in self.threads:
            thread.join()

    def documents_a_second(self, answers: Answers) -> float:
        return sum(it.documents for it in answers.all if it.ended <= self.end) / SECONDS


def encode(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()
