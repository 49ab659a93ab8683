"""Redis on loopback, as one server, a cluster, or a primary with a replica and sentinels."""

import signal
import socket
import subprocess

from running import until


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    def __init__(self, folder, *options, settings=""):
        self.port, self.options = free_port(), options
        self.url = f"redis://127.0.0.1:{self.port}"
        self.folder = folder / str(self.port)
        self.folder.mkdir()
        (self.folder / "redis.conf").write_text(settings)
        self.start()

    def start(self):
        command = ["redis-server", "redis.conf", *self.options]
        command += ["--bind", "127.0.0.1", "--port", str(self.port)]
        self.process = subprocess.Popen(
            command, cwd=self.folder, stdout=subprocess.DEVNULL
        )
        until(lambda: "PONG" in self.ask("PING"))

    def ask(self, *words):
        command = ["redis-cli", "-h", "127.0.0.1", "-p", str(self.port), *words]
        return subprocess.run(
            command, check=False, capture_output=True, text=True, timeout=30
        ).stdout

    def kill(self):
        self.process.kill()
        self.process.wait()


VOLATILE = ("--save", "", "--repl-diskless-sync-delay", "0")


class Single:
    def __init__(self, folder):
        self.servers = [Server(folder, *VOLATILE)]
        self.settings = f'redis = "{self.servers[0].url}"'

    def primaries(self):
        return self.servers

    def flush(self):
        for server in self.primaries():
            assert "OK" in server.ask("FLUSHALL")

    def pause(self):
        self.paused = self.primaries()
        for server in self.paused:
            server.process.send_signal(signal.SIGSTOP)

    def resume(self):
        for server in self.paused:
            server.process.send_signal(signal.SIGCONT)

    def kill(self):
        for server in self.servers:
            server.kill()

    def recover(self):
        """Comes back after `kill`, with no data."""
        for server in self.servers:
            server.start()

    def stop(self):
        for server in self.servers:
            server.kill()


class Cluster(Single):
    def __init__(self, folder):
        def node():
            bus = ("--cluster-port", str(free_port()))
            return Server(folder, *VOLATILE, "--cluster-enabled", "yes", *bus)

        self.servers = [node() for _ in range(3)]
        addresses = [f"127.0.0.1:{it.port}" for it in self.servers]
        create = ["--cluster", "create", *addresses, "--cluster-yes"]
        subprocess.run(["redis-cli", *create], check=True, capture_output=True)
        self.wait_until_ready()
        self.settings = f"redis = {[it.url for it in self.servers]}\ncluster = true"

    def wait_until_ready(self):
        until(
            lambda: all("state:ok" in it.ask("CLUSTER", "INFO") for it in self.servers)
        )

    def recover(self):
        super().recover()
        self.wait_until_ready()


class Sentinel(Single):
    def __init__(self, folder):
        self.primary = Server(folder, *VOLATILE)
        self.replica = Server(
            folder, *VOLATILE, "--replicaof", "127.0.0.1", str(self.primary.port)
        )
        until(lambda: "link_status:up" in self.replica.ask("INFO", "replication"))
        settings = (
            f"sentinel monitor main 127.0.0.1 {self.primary.port} 2\n"
            "sentinel down-after-milliseconds main 8000\n"
            "sentinel failover-timeout main 3000\n"
        )
        self.sentinels = [
            Server(folder, "--sentinel", settings=settings) for _ in range(3)
        ]
        until(
            lambda: all(
                "slaves=1,sentinels=3" in it.ask("INFO", "sentinel")
                for it in self.sentinels
            )
        )
        self.servers = [self.primary, self.replica, *self.sentinels]
        self.settings = (
            f'redis = {[it.url for it in self.sentinels]}\nsentinel = "main"'
        )

    def primaries(self):
        return [self.primary]

    def kill(self):
        self.primary.kill()

    def recover(self):
        """The sentinels promote the replica."""
        until(lambda: "role:master" in self.replica.ask("INFO", "replication"))
        self.primary = self.replica
