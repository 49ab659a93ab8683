"""Real OpenSearch and Meilisearch on loopback. Run it with a folder to install them there."""

import asyncio
import json
import os
import pwd
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

PACKAGES = ["opensearch ==3.5.0", "meilisearch ==1.5.1"]
INSTALLED = Path(
    os.environ.get("WEIR_ENGINES", Path(__file__).parents[2] / "target/engines")
)
MASTER_KEY = "a-master-key-of-some-length"
MAX_START = 240


def install(prefix: Path) -> None:
    import rattler

    async def solve_and_install() -> None:
        system = rattler.VirtualPackage.detect()
        records = await rattler.solve(
            ["conda-forge"], PACKAGES, virtual_packages=system
        )
        await rattler.install(records, prefix, show_progress=False)

    done = prefix / "packages.json"
    if not done.exists() or json.loads(done.read_text()) != PACKAGES:
        asyncio.run(solve_and_install())
        done.write_text(json.dumps(PACKAGES))


def free_ports(count: int) -> list[int]:
    with ExitStack() as probes:
        sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
        return [probes.enter_context(it).getsockname()[1] for it in sockets]


class Engine:
    """Stops when its `with` block ends."""

    url: str
    process: subprocess.Popen[bytes]

    def __init__(self, ready_at: str, headers: dict[str, str]) -> None:
        self.ready_at, self.headers = ready_at, headers
        self.folder = Path(tempfile.mkdtemp(prefix="weir-engine-"))
        self.log = self.folder / "output"

    def start(self, command: list[Any], **options: Any) -> None:
        with self.log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **options)

    def __enter__(self) -> Self:
        deadline = time.monotonic() + MAX_START
        while self.is_alive() and time.monotonic() < deadline:
            with suppress(OSError):
                self.call("GET", self.ready_at)
                return self
            time.sleep(0.2)
        output = self.log.read_text()[-4000:]
        self.__exit__()
        raise RuntimeError(f"the engine did not start:\n{output}")

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)

    def is_alive(self) -> bool:
        return self.process.poll() is None

    def call(self, method: str, path: str, body: Any = None) -> Any:
        """Goes round any gateway. A body that is not bytes is sent as JSON."""
        if body is not None and not isinstance(body, bytes):
            body = json.dumps(body).encode()
        headers = {"content-type": "application/json", **self.headers}
        request = urllib.request.Request(self.url + path, body, headers, method=method)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=120) as response:
            return json.load(response)


class Meilisearch(Engine):
    def __init__(self) -> None:
        super().__init__("/health", {"authorization": f"Bearer {MASTER_KEY}"})
        address = f"127.0.0.1:{free_ports(1)[0]}"
        self.url = f"http://{address}"
        command = [INSTALLED / "bin/meilisearch", "--no-analytics", "--log-level=WARN"]
        command += ["--http-addr", address, "--master-key", MASTER_KEY]
        self.start(command, cwd=self.folder)


class OpenSearch(Engine):
    def __init__(self, heap_mebibytes: int, number: int, ports: list[int]) -> None:
        """`ports` has two for each node of the cluster."""
        super().__init__(f"/_cluster/health?wait_for_nodes={len(ports) // 2}", {})
        http, transport = ports[2 * number : 2 * number + 2]
        self.url = f"http://127.0.0.1:{http}"
        prefix, user = INSTALLED, {}
        # It refuses to run as root, and another user may have no way into root's checkout.
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            prefix = self.folder / "installed"
            linked = subprocess.run(["cp", "-al", INSTALLED, prefix], check=False)
            if linked.returncode != 0:
                shutil.rmtree(prefix, ignore_errors=True)
                shutil.copytree(INSTALLED, prefix, symlinks=True)
        home = prefix / "libexec/opensearch"
        (home / "plugins").mkdir(exist_ok=True)

        config = shutil.copytree(home / "config", self.folder / "config")
        options = (config / "jvm.options").read_text().splitlines()
        unwanted = ("-Xms", "-Xmx", "gc.log", "HeapDump", "ErrorFile")
        options = [it for it in options if not any(word in it for word in unwanted)]
        (config / "jvm.options").write_text("\n".join(options))
        for path in [self.folder, config] if user else []:
            shutil.chown(path, user["user"])

        settings = {
            "node.name": f"node-{number}",
            "discovery.seed_hosts": f"127.0.0.1:{ports[1]}",
            "cluster.initial_cluster_manager_nodes": "node-0",
            "network.host": "127.0.0.1",
            "http.port": http,
            "transport.port": transport,
            "path.data": self.folder / "data",
            "path.logs": self.folder / "logs",
            "cluster.routing.allocation.disk.threshold_enabled": "false",
        }
        environment = {
            "PATH": os.defpath,
            "OPENSEARCH_JAVA_HOME": str(prefix / "lib/jvm"),
            "OPENSEARCH_TMPDIR": str(self.folder),
            "OPENSEARCH_PATH_CONF": str(config),
            "OPENSEARCH_JAVA_OPTS": f"-Xms{heap_mebibytes}m -Xmx{heap_mebibytes}m",
        }
        command = [home / "bin/opensearch"]
        command += [f"-E{name}={value}" for name, value in settings.items()]
        self.start(command, cwd=self.folder, env=environment, **user)


@contextmanager
def opensearch_cluster(*heaps: int) -> Iterator[list[OpenSearch]]:
    """One node for each heap, which is in MiB."""
    ports = free_ports(2 * len(heaps))
    with ExitStack() as started:
        nodes = [
            started.push(OpenSearch(heap, number, ports))
            for number, heap in enumerate(heaps)
        ]
        yield [node.__enter__() for node in nodes]


if __name__ == "__main__":
    install(Path(sys.argv[1]))
