"""What stands before the engine. Each gives the URL that clients use."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from engines import Engine, free_ports

ROOT = Path(__file__).parents[2]
GATEWAY = os.environ.get("WEIR_GATEWAY", ROOT / "target/release/weir-gateway")

# For each key: more than a polite client needs, and far less than a flood sends.
NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr crit;
events {{ worker_connections 4096; }}
http {{
    access_log off; client_max_body_size 100m;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path other; uwsgi_temp_path other; scgi_temp_path other;
    limit_req_zone $http_authorization zone=rate:1m rate=50r/s;
    limit_conn_zone $http_authorization zone=open:1m;
    upstream engine {{ {servers} keepalive 32; }}
    server {{
        listen 127.0.0.1:{port};
        limit_req zone=rate burst=100 nodelay; limit_conn open 8;
        error_page 503 = @refused;
        location / {{
            proxy_pass http://engine; proxy_http_version 1.1; proxy_set_header Connection "";
        }}
        location @refused {{ add_header Retry-After 1 always; return 429; }}
    }}
}}
"""

Front = Callable[[list[Engine]], AbstractContextManager[str]]


@contextmanager
def no_gateway(engines: list[Engine]) -> Iterator[str]:
    yield engines[0].url


@contextmanager
def nginx(engines: list[Engine]) -> Iterator[str]:
    [port] = free_ports(1)
    servers = "".join(f"server {it.url.removeprefix('http://')};" for it in engines)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "nginx.conf").write_text(NGINX.format(servers=servers, port=port))
        command = ["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
        yield from serve(command, port, {})


def gateway(policy: str) -> Front:
    @contextmanager
    def front(engines: list[Engine]) -> Iterator[str]:
        [port] = free_ports(1)
        lines = [f"{name}: {value}" for name, value in engines[0].headers.items()]
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "policy.toml")
            file.write_text(policy)
            command = [GATEWAY, "--policy", file, "--listen", f"127.0.0.1:{port}"]
            command += [f"--upstream={it.url}" for it in engines]
            yield from serve(command, port, {"WEIR_SIGNAL_HEADER": "\n".join(lines)})

    return front


def shipped(engine: str) -> Front:
    return gateway((ROOT / f"examples/gateway/policies/{engine}.toml").read_text())


def serve(command: list, port: int, environment: dict[str, str]) -> Iterator[str]:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        command, env={**os.environ, **environment}, **quiet
    ) as process:
        try:
            while process.poll() is None:
                time.sleep(0.5)
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
            else:
                raise RuntimeError(f"{command[0]} did not start")
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()
