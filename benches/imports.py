#!/usr/bin/env python3
"""Measures `import restic`: one snapshot of each tree, and then many snapshots with small changes.

Usage: imports.py DEDUP TREE...

The trees are releases of one project, oldest first. The small changes are made to a copy of the
first. `restic` has to be installed. The last tree is restored by both programs and compared.
"""

import random
import shutil
import sys
from pathlib import Path

from harness import Bench, Row, files, megabytes, scratch, table, warm

SNAPSHOTS = 100
CHANGED_FILES = 10
KEYWORD = "Copyright"
HEADER = ["Source", "Seconds", "CPU seconds", "Peak MB", "restic MB", "dedup MB"]


def start_restic(bench: Bench) -> None:
    bench.environment |= {"RESTIC_REPOSITORY": str(bench.folder / "old"), "RESTIC_PASSWORD": "bench"}
    bench.run(["restic", "init"])
    bench.dedup("key", "new", bench.key)


def measure(bench: Bench, name: str) -> Row:
    """Imports all that restic has into a new repository."""
    old = bench.folder / "old"
    shutil.rmtree(bench.repo, ignore_errors=True)
    bench.dedup("init")
    warm(old)
    cost = bench.dedup("import", "restic", old)
    return [name, cost.seconds, cost.cpu_seconds, cost.peak_megabytes, megabytes(old), megabytes(bench.repo)]


def of_releases(binary: Path, trees: list[Path]) -> Row:
    with scratch(binary) as bench:
        start_restic(bench)
        for tree in trees:
            bench.run(["restic", "backup", tree])
        row = measure(bench, f"{len(trees)} trees")
        ours, theirs, last = bench.folder / "ours", bench.folder / "theirs", trees[-1]
        bench.dedup("restore", f"latest:{last}", "--target", ours)
        bench.run(["restic", "restore", "latest", "--target", theirs])
        bench.run(["diff", "-r", "--no-dereference", ours / last.name, theirs / last.relative_to("/")])
        bench.dedup("search", "-l", KEYWORD)
        return row


def of_small_changes(binary: Path, tree: Path) -> list[Row]:
    with scratch(binary) as bench:
        start_restic(bench)
        copy = bench.folder / "tree"
        bench.run(["cp", "-a", tree, copy])
        bench.run(["restic", "backup", copy])
        rows = [measure(bench, "1 snapshot")]
        candidates, chooser = list(files(copy)), random.Random(1)
        for number in range(1, SNAPSHOTS):
            for file in chooser.sample(candidates, min(CHANGED_FILES, len(candidates))):
                with file.open("a") as text:
                    text.write(f"change {number}\n")
            bench.run(["restic", "backup", copy])
        return [*rows, measure(bench, f"{SNAPSHOTS} snapshots")]


def main() -> None:
    if len(sys.argv) < 3:
        raise SystemExit(__doc__)
    binary, *trees = (Path(word).resolve() for word in sys.argv[1:])
    table(HEADER, [of_releases(binary, trees)])
    table(HEADER, of_small_changes(binary, trees[0]))


if __name__ == "__main__":
    main()
