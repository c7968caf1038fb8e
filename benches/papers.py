#!/usr/bin/env python3
"""Repeats the experiment of DedupSearch on Linux releases, beside its naive baseline."""

import argparse
import random
from collections.abc import Iterator
from pathlib import Path

from harness import Bench, Row, releases, scratch, table
from workloads import KEYWORD, dictionary


def both_ways(bench: Bench, *query: str | Path) -> Row:
    """The seconds of the naive and the two-phase search, which must print the same, and their ratio."""
    naive = bench.run([bench.binary, "search", "--count", "--naive", *query]).seconds
    expected = bench.lines()
    phased = bench.typical([bench.binary, "search", "--count", *query], runs=3)
    if bench.lines() != expected:
        raise SystemExit(f"the two searches for {query} differ")
    return [naive, phased, naive / phased]


def versions(bench: Bench, trees: list[Path]) -> Iterator[Row]:
    for count, tree in enumerate(trees, 1):
        bench.dedup("backup", tree)
        if count in (1, 2, 4, len(trees)):
            yield [f"{count} of {len(trees)} releases", "1", *both_ways(bench, KEYWORD)]
    for count in (128, 1024):
        words = dictionary(trees[0], count, bench.folder / "words")
        yield [f"{len(trees)} releases", f"{count:,}", *both_ways(bench, "-k", words)]
    with scratch(bench.binary, bench.folder) as unique:
        chance, source = random.Random(1), unique.folder / "unique"
        source.mkdir()
        for number in range(1000):
            (source / str(number)).write_text(chance.randbytes(500_000).hex("\n", 40))
        unique.init()
        unique.dedup("backup", source)
        yield ["1 GB with no duplicates", "1", *both_ways(unique, "c0ffee")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the dedup program")
    parser.add_argument("corpus", type=Path, help="a folder that datasets/fetch-kernels has filled")
    arguments = parser.parse_args()
    trees = releases(arguments.corpus.resolve() / "trees")
    with scratch(arguments.binary, arguments.corpus) as bench:
        bench.init()
        table(["Data", "Keywords", "Naive, s", "Two-phase, s", "Speed-up"], versions(bench, trees))


if __name__ == "__main__":
    main()
