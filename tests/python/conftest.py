import os

import pytest

from running import BINARY, TOKEN, Gateway, until
from stand_in import StandIn

# Every client talks to loopback directly, whatever proxy the environment names.
os.environ["no_proxy"] = os.environ["NO_PROXY"] = "*"


@pytest.fixture
def new_upstream():
    made = []

    def make(up=True):
        made.append(StandIn())
        if up:
            made[-1].start()
        return made[-1]

    yield make
    for upstream in made:
        upstream.stop()


@pytest.fixture
def upstream(new_upstream):
    return new_upstream()


@pytest.fixture
def start_gateway(tmp_path_factory):
    started = []

    def start(*upstreams, policy="", node_policy=None, flags=(), binary=BINARY):
        folder = tmp_path_factory.mktemp("gateway")
        started.append(Gateway(folder, upstreams, policy, node_policy, flags, binary))
        started[-1].wait_until_listening()
        return started[-1]

    yield start
    for gateway in started:
        gateway.process.kill()
        gateway.process.wait()
        assert "panicked" not in gateway.log.read_text()


@pytest.fixture
def start_with_admin(start_gateway, upstream, monkeypatch):
    monkeypatch.setenv("WEIR_ADMIN_TOKEN", TOKEN)

    def start(policy, *flags):
        flags = ["--admin", "127.0.0.1:0", *flags]
        gateway = start_gateway(upstream, policy=policy, flags=flags)
        until(lambda: "admin on" in gateway.output.read_text())
        return gateway, gateway.output.read_text().split()[-1]

    return start
