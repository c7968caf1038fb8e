#!/usr/bin/env python3
"""Backs up a PostgreSQL database after each night of pgbench, as a directory and as a dump.

Each night changes one account in twenty. Reports the growth of both repositories. The first night and
every tenth one are restored, timed, and compared with the source. Needs Debian's `postgresql`. The
server is private, and listens only on a socket in its own folder.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean

from harness import Bench, megabytes, scratch, table

ACCOUNTS_PER_SCALE = 100_000
RESTORES = 5
RESTORE_EVERY = 10


class Server:
    """A cluster in `folder`. PostgreSQL refuses to run as root, so root hands it to the user `postgres`."""

    def __init__(self, folder: Path, log_megabytes: int) -> None:
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: float(path.parent.name))
        if not found:
            raise SystemExit("PostgreSQL is not installed: try apt-get install postgresql")
        self.programs, self.folder, self.log_megabytes = found[-1], folder, log_megabytes
        self.user = "postgres" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(folder, self.user)
        self.run("initdb", "--no-sync", "-D", "directory")

    def run(self, program: str, *arguments: str) -> None:
        done = subprocess.run(
            [self.programs / program, *arguments],
            cwd=self.folder,
            env={"PGHOST": str(self.folder), "PGDATABASE": "postgres", "LANG": "C.UTF-8"},
            user=self.user,
            capture_output=True,
        )
        if done.returncode != 0:
            raise SystemExit(f"{program} gave exit code {done.returncode}: {done.stderr[:2000]!r}")

    @contextmanager
    def running(self) -> Iterator[None]:
        settings = f"-c listen_addresses= -k {self.folder} -c fsync=off"
        settings += f" -c max_wal_size={self.log_megabytes}MB -c min_wal_size=32MB"
        self.run("pg_ctl", "-D", "directory", "-l", "log", "-w", "-o", settings, "start")
        try:
            yield
        finally:
            self.run("pg_ctl", "-D", "directory", "-w", "stop")

    def fill(self, scale: int) -> None:
        # The filler is blank at first, and would compress better than real rows do.
        filler = "md5(aid::text) || ' ' || md5((aid % 1000)::text)"
        self.run("pgbench", "-i", "-q", "-s", str(scale))
        self.run("psql", "-qc", f"update pgbench_accounts set filler = {filler}", "-c", "vacuum full")

    def transact(self, count: int, seed: int) -> None:
        self.run("pgbench", "-n", "-Mprepared", "-t", str(count), f"--random-seed={seed}")


def nights(scale: int, count: int) -> Iterator[Path]:
    """A folder with `directory` and `dump`: as they are at first, and after each of `count` nights."""
    with tempfile.TemporaryDirectory(prefix="pgbench-") as folder:
        server = Server(Path(folder), log_megabytes=32)
        for night in range(count + 1):
            with server.running():
                if night == 0:
                    server.fill(scale)
                else:
                    # The history would treble the database, and with it the time of a restore.
                    server.run("psql", "-qc", "truncate pgbench_history")
                    server.transact(scale * ACCOUNTS_PER_SCALE // 20, seed=night)
                server.run("pg_dump", "-f", "dump")
            yield server.folder


@dataclass
class History:
    """The repository of one form of the database, and its figures so far."""

    name: str
    bench: Bench
    sizes: list[float] = field(default_factory=list)
    restores: list[float] = field(default_factory=list)

    def back_up(self, source: Path) -> None:
        self.bench.dedup("backup", "--force", source)
        self.sizes.append(megabytes(self.bench.repo))

    def restore(self, source: Path) -> None:
        out = self.bench.folder / "out"
        times = []
        for _ in range(RESTORES):
            shutil.rmtree(out, ignore_errors=True)
            times.append(self.bench.dedup("restore", "latest", "--target", out).cpu_seconds)
        self.bench.run(["diff", "-rq", source, out / source.relative_to("/")])
        self.restores.append(min(times))
        print(
            f"{self.name}, night {len(self.sizes) - 1}: source {megabytes(source):.1f} MB,",
            f"repository {self.sizes[-1]:.1f} MB, restore {min(times):.3f} CPU s",
            flush=True,
        )

    def row(self) -> list[str | float]:
        growth = [after - before for before, after in zip(self.sizes, self.sizes[1:], strict=False)]
        first = self.restores[0]
        sizes = [self.sizes[0], mean(growth[:10]), mean(growth), max(growth)]
        return [self.name, *sizes, first, self.restores[-1] / first, max(self.restores) / first]


def measure(binary: Path, folders: Iterator[Path], count: int) -> None:
    with scratch(binary) as one, scratch(binary) as other:
        histories = [History("directory", one), History("dump", other)]
        for history in histories:
            history.bench.init()
        for night, folder in enumerate(folders):
            for history in histories:
                history.back_up(folder / history.name)
                if night % RESTORE_EVERY == 0 or night == count:
                    history.restore(folder / history.name)
    sizes = ["First backup, MB", "Growth a night, first ten", "all", "worst"]
    restores = ["First restore, CPU s", "last ÷ first", "worst ÷ first"]
    table(["Form", *sizes, *restores], [history.row() for history in histories])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the dedup program")
    parser.add_argument("--nights", type=int, default=100)
    parser.add_argument("--scale", type=int, default=2, help="in units of 100,000 accounts")
    arguments = parser.parse_args()
    if arguments.nights < 1 or arguments.scale < 1:
        parser.error("nights and scale must be at least 1")
    measure(arguments.binary, nights(arguments.scale, arguments.nights), arguments.nights)


if __name__ == "__main__":
    main()
