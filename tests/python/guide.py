"""Does what docs/guide.md says, in an empty folder and on free ports."""

import os
import re
import signal
import socket
import subprocess
from contextlib import contextmanager

from redis_servers import free_port
from running import INSTALLED, ROOT, until

TEXT = (ROOT / "docs/guide.md").read_text()


class Reader:
    def __init__(self, folder, ports=()):
        self.folder = folder
        self.ports = {it: free_port() for it in (3000, 3001, 9201)} | dict(ports)
        self.environment = {
            **os.environ,
            "PATH": f"{INSTALLED.parent}:{os.environ['PATH']}",
            "CARGO_TARGET_DIR": str(INSTALLED.parents[2] / "consumer"),
        }

    def snippets(self, heading, language):
        section = TEXT.split(f"\n## {heading}\n")[1].split("\n## ")[0]
        for shown, free in self.ports.items():
            section = re.sub(rf":{shown}\b", f":{free}", section)
        section = section.replace("--git URL", f"--path {ROOT}")
        return re.findall(rf"(?s)```{language}[^\n]*\n(.*?)```", section)

    def run(self, commands):
        options = {"cwd": self.folder, "env": self.environment, "text": True}
        return subprocess.check_output(["bash", "-ec", commands], **options)

    @contextmanager
    def serve(self, command, port):
        options = {"cwd": self.folder, "env": self.environment}
        with subprocess.Popen(
            ["bash", "-ec", command], start_new_session=True, **options
        ) as server:

            def is_listening():
                assert server.poll() is None
                with socket.socket() as probe:
                    return probe.connect_ex(("127.0.0.1", self.ports[port])) == 0

            try:
                until(is_listening)
                yield
            finally:
                os.killpg(server.pid, signal.SIGKILL)
