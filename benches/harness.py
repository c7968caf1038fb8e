"""What the benchmark scripts share: a private repository, timed commands and Markdown tables.

Each row of a table is printed as soon as it is measured, and added to `target/figures/SCRIPT.md`.
"""

import os
import resource
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import IO

Command = Sequence[str | Path]
Row = list[str | float]

FIGURES = Path(__file__).resolve().parent.parent / "target" / "figures"
WARMING_PASSES = 8
# A pass that reads fewer blocks of 512 bytes from the disk found the cache warm.
STRAY_BLOCKS = 20_000


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_megabytes: float


class Bench:
    """A scratch folder, and an environment that points dedup and its peers into it."""

    def __init__(self, binary: Path, folder: Path) -> None:
        self.binary, self.folder = binary.resolve(), folder
        self.repo, self.key, self.output = folder / "repo", folder / "key", folder / "output"
        own = ("DEDUP_", "RESTIC_", "BORG_", "BUPSTASH_", "RIPGREP_", "XDG_")
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith(own)}
        self.environment |= {
            "HOME": str(folder),
            "DEDUP_REPO": str(self.repo),
            "DEDUP_KEY_FILE": str(self.key),
        }
        # Put before each command of dedup, as to confine it.
        self.prefix: list[str | Path] = []

    def run(self, command: Command, *, cwd: Path | None = None, stdin: IO[bytes] | None = None) -> Cost:
        """Runs a command that must succeed. What it prints is left in `output`."""
        usage = self.folder / "usage"
        with self.output.open("wb") as output:
            start = time.perf_counter()
            done = subprocess.run(
                ["time", "--format=%U %S %M", "--output", usage, *command],
                env=self.environment,
                cwd=cwd,
                stdin=stdin or subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.PIPE,
            )
            seconds = time.perf_counter() - start
        if done.returncode != 0:
            raise SystemExit(f"{command} gave exit code {done.returncode}: {done.stderr[:2000]!r}")
        user, system, kibibytes = map(float, usage.read_text().split())
        return Cost(seconds, user + system, kibibytes * 1024 / 1e6)

    def dedup(self, *arguments: str | Path, stdin: IO[bytes] | None = None) -> Cost:
        return self.run([*self.prefix, self.binary, "--quiet", *arguments], stdin=stdin)

    def init(self, *options: str) -> None:
        self.dedup("key", "new", self.key)
        self.dedup("init", *options)

    def typical(self, command: Command, runs: int = 5) -> float:
        """The median seconds of some runs."""
        return median(self.run(command).seconds for _ in range(runs))

    def lines(self) -> list[bytes]:
        return self.output.read_bytes().splitlines()


@contextmanager
def scratch(binary: Path, parent: Path | None = None) -> Iterator[Bench]:
    with tempfile.TemporaryDirectory(dir=parent, prefix="bench-") as folder:
        yield Bench(binary, Path(folder).resolve())


def files(path: Path) -> Iterator[Path]:
    """The regular files at or below a path, in a fixed order."""
    if path.is_file():
        yield path
    for folder, folders, names in os.walk(path):
        folders.sort()
        yield from (file for name in sorted(names) if not (file := Path(folder, name)).is_symlink())


def megabytes(path: Path) -> float:
    return sum(file.stat().st_size for file in files(path)) / 1e6


def warm(*paths: Path) -> None:
    """Brings files into the page cache, and leaves no writing for the next command to wait for.

    Some virtual machines soon drop pages that were read once, so it reads until a pass needs no disk.
    """
    os.sync()
    command: Command = ["find", *paths, "-type", "f", "-exec", "cat", "{}", "+"]
    for _ in range(WARMING_PASSES):
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_inblock
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        if resource.getrusage(resource.RUSAGE_CHILDREN).ru_inblock - before < STRAY_BLOCKS:
            return
    print(f"warning: {paths[0]} does not stay in the page cache", file=sys.stderr)


def cool() -> None:
    """Empties the kernel's caches of pages, names and inodes, which only root may do."""
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def releases(folder: Path) -> list[Path]:
    """The generations of one kind of data, oldest first."""
    return sorted(folder.iterdir(), key=lambda path: [int(n) for n in path.name.split(".") if n.isdigit()])


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def report(line: str) -> None:
    """Prints a line and saves it, so that a run that is cut short keeps what it has measured."""
    print(line, flush=True)
    FIGURES.mkdir(parents=True, exist_ok=True)
    with (FIGURES / f"{Path(sys.argv[0]).stem}.md").open("a") as saved:
        print(line, file=saved)


def table(header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    report(f"\n{time.strftime('%F %R')}: {shlex.join(sys.argv)}\n")
    report("| " + " | ".join(header) + " |\n|---" + "|--:" * (len(header) - 1) + "|")
    for row in rows:
        report("| " + " | ".join(cell if isinstance(cell, str) else figure(cell) for cell in row) + " |")
