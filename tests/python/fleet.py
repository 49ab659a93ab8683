"""Three gateways on one Redis, with their admin APIs."""

import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from http.client import HTTPException

from running import call, until

POLICY = """\
[clients]
trusted_proxies = ["127.0.0.1"]

[limits.each]
match = { path = "/limited" }
per = "api_key"
rate = "2/h"

[limits.slots]
match = { path = ["/work", "/held"] }
concurrency = 4
shared_concurrency = true
max_wait = "25s"
"""


class Fleet:
    def __init__(self, redis, start):
        self.redis, self.start = redis, start
        self.gateways = []
        for name in "abc":
            self.add(name, POLICY)
        self.wait_until_whole()

    def add(self, name, policy):
        store = f'fleet = true\nsecret = "sample"\ninstance = "{name}"\ntimeout = "1s"'
        text = f'{policy}\n[store]\n{self.redis.settings}\n{store}\non_failure = "reject"\n'
        gateway, gateway.admin = self.start(text)
        self.gateways.append(gateway)
        return gateway

    def view(self, at=0):
        status, view = call(f"{self.gateways[at].admin}/fleet")
        return view if status == 200 else {"instances": [], "limits": {}}

    def wait_until_whole(self):
        def is_whole(at):
            instances = self.view(at)["instances"]
            in_step = [it for it in instances if not it["lags"] and not it["silent"]]
            return len(in_step) == len(self.gateways)

        until(lambda: all(map(is_whole, range(len(self.gateways)))))

    def until_all(self, route, holds):
        until(
            lambda: all(holds(call(f"{it.admin}/{route}")[1]) for it in self.gateways)
        )

    @contextmanager
    def load(self, clients_each=4):
        """Gives a running count of each gateway's statuses."""
        counts, stop = [Counter() for _ in self.gateways], threading.Event()

        def press(gateway, count):
            while not stop.wait(0.005):
                with suppress(OSError, HTTPException):
                    count[gateway.request("GET", "/work").status] += 1

        pairs = list(zip(self.gateways, counts)) * clients_each
        threads = [threading.Thread(target=press, args=pair) for pair in pairs]
        for thread in threads:
            thread.start()
        try:
            yield counts
        finally:
            stop.set()
            for thread in threads:
                thread.join()


class Gauge:
    """Counts the requests inside an upstream. `/held` stays until the upstream is released."""

    def __init__(self, upstream):
        self.upstream, self.lock = upstream, threading.Lock()
        self.now = self.most = 0
        upstream.answer = self.answer

    def answer(self, exchange):
        with self.lock:
            self.now += 1
            self.most = max(self.most, self.now)
        if exchange.path == "/held":
            self.upstream.released.wait(120)
        time.sleep(0.02)
        with self.lock:
            self.now -= 1
        with suppress(OSError):
            exchange.reply()
