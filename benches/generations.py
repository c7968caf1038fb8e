#!/usr/bin/env python3
"""Backs up a file that changes a little everywhere, night after night, and reports the growth.

The first and the last generation are restored, timed, and compared with the source by SHA-256.
"""

import argparse
import hashlib
import random
import sqlite3
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean

from harness import Bench, megabytes, scratch, table

ROWS = 400_000
UPDATES = 4_000
FILES = 4_000
REWRITTEN = 40
RANDOM = random.Random(1)
WORDS = ["".join(RANDOM.choices("abcdefghijklmnopqrstuvwxyz", k=RANDOM.randint(3, 9))) for _ in range(5000)]


def words(count: int) -> str:
    return " ".join(RANDOM.choices(WORDS, k=count))


def database(work: Path, *, resizes: bool = False) -> Iterator[Path]:
    """An 80 MB SQLite file. An update changes a row's balance and time; with `resizes`, also its length."""
    path = work / "shop.db"
    connection = sqlite3.connect(path)
    connection.execute("create table account (id integer primary key, token, balance, changed, status, note)")
    now = 1_700_000_000
    rows = (
        (RANDOM.randbytes(8).hex(), RANDOM.randrange(10**6), now, words(1), words(22)) for _ in range(ROWS)
    )
    connection.executemany("insert into account values (null, ?, ?, ?, ?, ?)", rows)
    while True:
        connection.commit()
        yield path
        now += 86_400
        for row in RANDOM.sample(range(1, ROWS + 1), UPDATES):
            values = (
                RANDOM.randrange(10**6),
                now + RANDOM.randrange(86_400),
                words(1) if resizes else None,
                row,
            )
            change = "balance = ?, changed = ?, status = coalesce(?, status)"
            connection.execute(f"update account set {change} where id = ?", values)


def dump(work: Path) -> Iterator[Path]:
    """That database as SQL text."""
    path = work / "shop.sql"
    for source in database(work, resizes=True):
        with path.open("wb") as out:
            subprocess.run(["sqlite3", source, ".dump"], stdout=out, check=True)
        yield path


def image(work: Path) -> Iterator[Path]:
    """A 256 MiB ext4 image of text files. Each night some are written anew, with a line inserted."""
    path, tree = work / "disk.img", work / "tree"
    tree.mkdir()
    for number in range(FILES):
        (tree / str(number)).write_text("".join(words(10) + "\n" for _ in range(RANDOM.randint(20, 800))))
    subprocess.run(
        ["mkfs.ext4", "-q", "-b", "4096", "-d", tree, path, "256M"], check=True, capture_output=True
    )
    while True:
        yield path
        names = [str(number) for number in RANDOM.sample(range(FILES), REWRITTEN)]
        for name in names:
            lines = (tree / name).read_text().splitlines(keepends=True)
            lines.insert(RANDOM.randrange(len(lines)), words(10) + "\n")
            (tree / name).write_text("".join(lines))
        script = "".join(f"rm {name}\nwrite {name} {name}\n" for name in names).encode()
        subprocess.run(
            ["debugfs", "-w", "-f", "-", path], input=script, cwd=tree, check=True, capture_output=True
        )


SOURCES: dict[str, Callable[[Path], Iterator[Path]]] = {
    "sqlite": database,
    "sqlite-resizing": partial(database, resizes=True),
    "dump": dump,
    "image": image,
}


def digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


def measure(bench: Bench, source: Iterator[Path], nights: int, options: list[str]) -> None:
    out = bench.folder / "out"

    def restore(path: Path) -> float:
        seconds = bench.dedup("restore", "latest", "--target", out).cpu_seconds
        restored = out / path.relative_to("/")
        if digest(restored) != digest(path):
            raise SystemExit("the restored file differs from the source")
        restored.unlink()
        return seconds

    bench.init()
    sizes, restores = [], []
    for night, path in zip(range(nights + 1), source, strict=False):
        seconds = bench.dedup("backup", "--force", *options, path).cpu_seconds
        sizes.append(round(megabytes(bench.repo) * 1e6))
        print(
            f"night {night}: file {path.stat().st_size}, repository {sizes[-1]}, {seconds:.2f} CPU s",
            flush=True,
        )
        if night in (0, nights):
            restores.append(min(restore(path) for _ in range(5)))
    growth = [after - before for before, after in zip(sizes, sizes[1:], strict=False)]
    size = path.stat().st_size
    shares = [100 * added / size for added in growth]
    table(
        [
            "File, MB",
            "Nights",
            "Growth, % of file: first ten",
            "all",
            "worst",
            "Restore, CPU s: first",
            "last",
        ],
        [[size / 1e6, str(nights), mean(shares[:10]), mean(shares), max(shares), *restores]],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the dedup program")
    parser.add_argument("source", choices=SOURCES)
    parser.add_argument("nights", type=int)
    parser.add_argument("options", nargs=argparse.REMAINDER, help="passed on to dedup backup")
    arguments = parser.parse_args()
    if arguments.nights < 1:
        parser.error("nights must be at least 1")
    with scratch(arguments.binary) as bench:
        measure(bench, SOURCES[arguments.source](bench.folder), arguments.nights, arguments.options)


if __name__ == "__main__":
    main()
