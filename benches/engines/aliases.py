"""What the aliases of many indexes cost the gateway. A stand-in serves them."""

import os
import re
import statistics
import tempfile
import time
from pathlib import Path

from figures import Figure
from fronts import GATEWAY, ROOT
from load import Client, Request, encode
from running import Gateway
from stand_in import Exchange, StandIn

CLOSED = '[limits.closed]\nmatch.index = "secret"\nrate = "0/s"'
SECONDS = 20


def with_indexes(count: int) -> list[Figure]:
    """Each has an alias of its own, and one that it shares with all."""
    table = {
        f"tenant-{n}-000001": {"aliases": {f"tenant-{n}": {}, "all": {}}}
        for n in range(count)
    }
    answers = {"/_alias": encode(table), "/_data_stream": b'{"data_streams":[]}'}

    def answer(exchange: Exchange) -> None:
        exchange.read()
        exchange.reply(answers.get(exchange.path, b"{}"))

    upstream = StandIn()
    upstream.answer = answer
    upstream.start()
    policy = (ROOT / "examples/gateway/policies/opensearch.toml").read_text() + CLOSED
    with tempfile.TemporaryDirectory() as folder:
        gateway = Gateway(Path(folder), [upstream], policy, None, [], GATEWAY)
        try:
            gateway.wait_until_listening()
            process = Path(f"/proc/{gateway.process.pid}")
            time.sleep(SECONDS)
            ticks = sum(map(int, (process / "stat").read_text().split()[13:15]))
            client = Client(gateway.url, "reader", 10)

            def median(name: str) -> Figure:
                search = Request(f"/{name}/_search", b"{}")
                times = [client.send(search).seconds for _ in range(200)]
                return Figure(
                    f"a search of {name}, ms", 1000 * statistics.median(times)
                )

            medians = [median(name) for name in ["tenant-7", "all", "tenant-*"]]
            answers["/_alias"] = encode({**table, "secret": {"aliases": {"new": {}}}})
            added = time.monotonic()
            while client.send(Request("/new/_search", b"{}")).outcome == "served":
                if time.monotonic() - added > SECONDS:
                    break
                time.sleep(0.05)
            peak = re.search(r"VmHWM:\s*(\d+)", (process / "status").read_text())
            return [
                Figure(
                    "a new alias is known after, s", time.monotonic() - added, below=10
                ),
                Figure("peak memory, MiB", int(peak[1]) / 1024),
                Figure(
                    "idle CPU, % of a core",
                    100 * ticks / os.sysconf("SC_CLK_TCK") / SECONDS,
                ),
                *medians,
            ]
        finally:
            gateway.process.kill()
            upstream.stop()
