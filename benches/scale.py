#!/usr/bin/env python3
"""Runs each main command on very large inputs, under a kernel limit of 512 MiB for heap and stacks.

Each cell is the seconds, then the peak resident MB, which also counts mapped files.
"""

import argparse
import hashlib
import json
import os
import random
import subprocess
import threading
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from harness import Bench, Cost, figure, scratch, table

CAP = 512 << 20
NEEDLE = "xyzzy"
# A stream of more megabytes is restored into a pipe, to spare the disk.
MAX_RESTORED = 10_000
COMMANDS = ["backup", "backup again", "restore", "search", "index build", "query", "check", "prune"]
Costs = dict[str, Cost]


def examine(bench: Bench, costs: Costs, hits: int) -> Costs:
    """Searches, indexes and checks; then forgets the oldest snapshot and prunes."""
    commands = {
        "search": ["search", "-l", NEEDLE],
        "index build": ["index", "build"],
        "query": ["index", "query", "-l", NEEDLE],
        "check": ["check"],
    }
    for name, arguments in commands.items():
        costs[name] = bench.dedup(*arguments)
        if NEEDLE in arguments and len(bench.lines()) != hits:
            raise SystemExit(f"{name} lists {len(bench.lines())} files, and {hits} hold the word")
    bench.dedup("snapshots", "--json")
    bench.dedup("forget", json.loads(bench.lines()[0])["id"])
    costs["prune"] = bench.dedup("prune", "--max-unused", "0%")
    return costs


def small_files(bench: Bench, share: float, *, count: int, per_folder: int, nights: int) -> Costs:
    """Distinct files of about 200 bytes. Ten of them change before each further snapshot."""
    source, chance, count = bench.folder / "source", random.Random(1), int(count * share)

    def write(number: int) -> None:
        path = source / str(number // per_folder) / f"file-{number}.txt"
        if number % per_folder == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(chance.randbytes(80).hex(" ", 2) + (f" {NEEDLE}\n" if number % 1000 == 0 else "\n"))

    for number in range(count):
        write(number)
    bench.init()
    costs = {"backup": bench.dedup("backup", source)}
    for _ in range(max(1, int(nights * share) - 1)):
        for number in chance.sample(range(count), 10):
            write(number | 1)
        costs["backup again"] = bench.dedup("backup", source)
    costs["restore"] = bench.dedup("restore", f"latest:{source}", "--target", bench.folder / "restored")
    subprocess.run(["diff", "-rq", source, bench.folder / "restored"], check=True)
    return examine(bench, costs, hits=len(range(0, count, 1000)))


def blocks(count: int, pool: int, seed: int) -> Iterator[bytes]:
    """Blocks of 1 MB of random bytes, which recur once there have been `pool` of them, with an edit each."""
    made: list[bytes] = []
    for number in range(count):
        if number < pool:
            made.append(random.Random(seed + number).randbytes(1_000_000))
        block = made[number % pool]
        yield block[:500_000] + b"\nblock %d\n" % number + block[500_000:]
    yield f"\nthe last words are {NEEDLE} and goodbye\n".encode()


def pipe(bench: Bench, name: str, parts: Iterator[bytes]) -> tuple[Cost, bytes]:
    """Backs up a stream, and gives its hash too."""
    (reading, writing), digest = os.pipe(), hashlib.sha256()

    def feed() -> None:
        with open(writing, "wb") as stream:
            for part in parts:
                digest.update(part)
                stream.write(part)

    feeder = threading.Thread(target=feed, daemon=True)
    feeder.start()
    with open(reading, "rb") as stream:
        cost = bench.dedup("backup", "--stdin-name", name, stdin=stream)
    feeder.join()
    return cost, digest.digest()


def stream(bench: Bench, share: float, *, megabytes: int, unique: int, options: list[str]) -> Costs:
    """A long stream, after a short one for prune to delete."""
    bench.init(*options)
    pipe(bench, "/short", blocks(20, 20, seed=10**9))
    cost, expected = pipe(bench, "/long", blocks(int(megabytes * share), int(unique * share), seed=0))
    costs = {"backup": cost}
    if megabytes <= MAX_RESTORED:
        costs["restore"] = bench.dedup("restore", "latest", "--target", bench.folder)
        bench.run(["openssl", "sha256", "-binary", bench.folder / "long"])
    else:
        costs["restore"] = bench.run(
            [*bench.prefix, "sh", "-c", '"$0" cat latest:/long | openssl sha256 -binary', bench.binary]
        )
    if bench.output.read_bytes() != expected:
        raise SystemExit("the restored stream differs from the source")
    return examine(bench, costs, hits=2)


CASES: dict[str, Callable[[Bench, float], Costs]] = {
    "million-files": partial(small_files, count=1_000_000, per_folder=100, nights=2),
    "wide-directory": partial(small_files, count=500_000, per_folder=500_000, nights=2),
    "snapshots": partial(small_files, count=5_000, per_folder=50, nights=1_000),
    "stream": partial(stream, megabytes=50_000, unique=2_000, options=[]),
    "chunks": partial(stream, megabytes=1_700, unique=1_700, options=["--chunk-size", "64"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the dedup program")
    parser.add_argument("folder", type=Path, help="where to work; it needs 10 GB")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--share", type=float, default=1, help="run at this part of the full size, as 0.1")
    arguments = parser.parse_args()

    def rows() -> Iterator[list[str]]:
        for name in arguments.cases:
            with scratch(arguments.binary, arguments.folder) as bench:
                bench.prefix = ["prlimit", f"--data={CAP}"]
                costs = CASES[name](bench, arguments.share)
                cells = {key: f"{figure(c.seconds)} / {c.peak_megabytes:.0f}" for key, c in costs.items()}
                yield [name, *(cells.get(command, "") for command in COMMANDS)]

    table(["Case", *COMMANDS], rows())


if __name__ == "__main__":
    main()
