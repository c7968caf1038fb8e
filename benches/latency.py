#!/usr/bin/env python3
"""Times backup, restore and search on S3, SFTP and `dedup serve`, with and without a delay on each request.

    .ci/servers benches/latency.py DEDUP TREE [NEWER_TREE] [--storage sftp --storage ssh]

Both runs go through the same relay. With NEWER_TREE, its backup and restore are timed as well.
"""

import argparse
import contextlib
import fcntl
import os
import queue
import shlex
import shutil
import socket
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from harness import Row, scratch, table

BLOCK = 1 << 20
KINDS = ["s3", "sftp", "ssh"]
KEYWORD = "spin_trylock"


class HttpRelay:
    """Holds back the first bytes of each request, which are those that follow an answer."""

    def __init__(self, upstream: int, delay: float) -> None:
        self.upstream, self.delay, self.requests = upstream, delay, 0
        self.listener = socket.create_server(("127.0.0.1", 0))
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            client, _ = self.listener.accept()
            server = socket.create_connection(("127.0.0.1", self.upstream))
            answered = threading.Event()
            answered.set()
            for way in (client, server, answered, True), (server, client, answered, False):
                threading.Thread(target=self.pump, args=way, daemon=True).start()

    def pump(self, source: socket.socket, sink: socket.socket, answered: threading.Event, up: bool) -> None:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        buffer = memoryview(bytearray(BLOCK))
        with contextlib.suppress(OSError):
            while size := source.recv_into(buffer):
                if not up:
                    answered.set()
                elif answered.is_set():
                    answered.clear()
                    self.requests += 1
                    time.sleep(self.delay)
                sink.sendall(buffer[:size])
            sink.shutdown(socket.SHUT_WR)


def relay_ssh(delay: float, command: list[str]) -> None:
    """Stands in for ssh, and passes each request to the real one `delay` later."""
    ssh = subprocess.Popen(command, stdin=subprocess.PIPE)
    assert ssh.stdin
    waiting: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

    def receive() -> None:
        while data := os.read(0, BLOCK):
            waiting.put((time.monotonic() + delay, data))
        waiting.put((0, b""))

    with contextlib.suppress(OSError):
        fcntl.fcntl(0, fcntl.F_SETPIPE_SZ, BLOCK)
    threading.Thread(target=receive, daemon=True).start()
    for due, data in iter(waiting.get, (0, b"")):
        if (wait := due - time.monotonic()) > 0:
            time.sleep(wait)
        ssh.stdin.write(data)
        ssh.stdin.flush()


def authorize_server(dedup: Path, folder: Path) -> list[str]:
    """Makes a key whose forced command serves `folder`, and gives the arguments with which ssh uses it."""
    key = folder / "ssh-key"
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    command = shlex.join([str(dedup.resolve()), "serve", "--append-only", str(folder)])
    with open(os.environ["TEST_AUTHORIZED_KEYS"], "a") as authorized:
        authorized.write(f'restrict,command="{command}" {key.with_suffix(".pub").read_text()}')
    return ["-i", str(key)]


def measure(dedup: Path, trees: list[Path], kind: str, delay: float) -> dict[str, tuple[float, int]]:
    """The seconds and the S3 requests of each step, in a new repository."""
    relay = HttpRelay(int(os.environ["TEST_S3_PORT"]), delay)
    ssh = [sys.executable, os.path.abspath(__file__), "--ssh", str(delay)]
    with scratch(dedup) as bench:
        through_ssh = f"{kind}://127.0.0.1:{os.environ['TEST_SSH_PORT']}{bench.repo}"
        key = authorize_server(dedup, bench.folder) if kind == "ssh" else []
        bench.environment = {
            name: value for name, value in bench.environment.items() if not name.startswith("AWS_")
        } | {
            "DEDUP_REPO": f"s3://tests/{uuid.uuid4()}" if kind == "s3" else through_ssh,
            "DEDUP_SSH_COMMAND": shlex.join([*ssh, "ssh", *key, "-F", os.environ["TEST_SSH_CONFIG"]]),
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.listener.getsockname()[1]}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "testsecret",
        }

        def run(*arguments: str | Path) -> tuple[float, int]:
            os.sync()
            requests = relay.requests
            return bench.dedup(*arguments).seconds, relay.requests - requests

        bench.init()
        steps = {"backup": run("backup", trees[0])}
        steps["backup, unchanged"] = run("backup", trees[0])
        steps["restore"] = run("restore", "latest", "--target", bench.folder / "out")
        steps["search"] = run("search", KEYWORD)
        shutil.rmtree(bench.folder / ".cache")
        steps["search, no cache"] = run("search", KEYWORD)
        for number, newer in enumerate(trees[1:]):
            steps["backup, newer tree"] = run("backup", newer)
            steps["restore, newer tree"] = run("restore", "latest", "--target", bench.folder / str(number))
        return steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dedup", type=Path)
    parser.add_argument("trees", type=Path, nargs="+")
    parser.add_argument("--storage", choices=KINDS, action="append")
    parser.add_argument("--delay", type=float, default=0.05, help="in seconds")
    parser.add_argument("--runs", type=int, default=1, help="the fastest of so many counts")
    options = parser.parse_args()

    def rows() -> Iterator[Row]:
        for kind in options.storage or KINDS:
            near, far = (
                [measure(options.dedup, options.trees, kind, delay) for _ in range(options.runs)]
                for delay in (0, options.delay)
            )
            for step in near[0]:
                (quick, _), (slow, requests) = (min(run[step] for run in runs) for runs in (near, far))
                yield [kind, step, quick, slow, str(requests or "")]

    table(["Storage", "Step", "No delay, s", f"{options.delay * 1000:.0f} ms, s", "Requests"], rows())


if __name__ == "__main__":
    if sys.argv[1:2] == ["--ssh"]:
        relay_ssh(float(sys.argv[2]), sys.argv[3:])
    else:
        main()
