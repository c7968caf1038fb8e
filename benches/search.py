#!/usr/bin/env python3
"""Measures search beside ripgrep, and the index beside a plain one of tantivy, on Linux releases."""

import argparse
import os
import random
import shutil
from collections.abc import Iterator
from pathlib import Path

from harness import Bench, Command, Row, cool, files, megabytes, releases, scratch, table, warm
from workloads import KEYWORD, RARE_TERM, REGEX, dictionary, naive_index

PHRASE = "out of memory"
COMMON_WORD = "struct"


def scans(bench: Bench, trees: list[Path]) -> Iterator[Row]:
    """Both tools list the files that match, and must agree on their number."""
    words = dictionary(trees[0], 128, bench.folder / "words")
    queries: dict[str, tuple[Command, Command]] = {
        "one keyword": ([KEYWORD], ["-F", KEYWORD]),
        "a regex": (["-E", REGEX], [REGEX]),
        "128 keywords": (["-k", words], ["-F", "-f", words]),
        "a phrase with `-i`": (["-i", PHRASE], ["-F", "-i", PHRASE]),
    }
    warm(*trees, bench.repo)
    for name, (ours, theirs) in queries.items():
        peer = bench.typical(["rg", "-uuu", "-l", *theirs, *trees], runs=3)
        expected = len(bench.lines())
        seconds = bench.typical([bench.binary, "search", "-l", *ours])
        if len(bench.lines()) != expected:
            raise SystemExit(f"{name}: ripgrep lists {expected} files, and dedup {len(bench.lines())}")
        yield [name, seconds, peer]
    yield ["the phrase with `--loose`", bench.typical([bench.binary, "search", "-l", "--loose", PHRASE]), ""]
    yield [
        f"every line with `{COMMON_WORD}`",
        bench.typical([bench.binary, "search", COMMON_WORD], runs=3),
        bench.typical(["rg", "-uuu", "-n", "-F", COMMON_WORD, *trees], runs=3),
    ]
    if os.geteuid() == 0:
        cool()
        seconds = bench.dedup("search", "-l", KEYWORD).seconds
        yield ["one keyword, cold", seconds, bench.run(["rg", "-uuu", "-l", "-F", KEYWORD, *trees]).seconds]


def index(bench: Bench, trees: list[Path]) -> Iterator[Row]:
    warm(*trees, bench.repo)
    before, build = megabytes(bench.repo), bench.dedup("index", "build")
    query = bench.typical([bench.binary, "index", "query", "-l", RARE_TERM], runs=21)
    yield ["dedup", build.seconds, megabytes(bench.repo) - before, query * 1000]
    naive = naive_index(trees)
    yield ["tantivy", naive.seconds, naive.megabytes, naive.lookup_seconds * 1000]


def history(bench: Bench, tree: Path) -> Iterator[Row]:
    """Searches one snapshot, and then 100, each of which has a line added to 0.1% of the files."""
    live = shutil.copytree(tree, bench.folder / "live", symlinks=True)
    paths, chance = list(files(live)), random.Random(1)
    bench.init()
    for night in range(1, 101):
        bench.dedup("backup", live)
        if night in (1, 100):
            os.sync()
            yield [str(night), bench.typical([bench.binary, "search", "-l", KEYWORD], runs=9)]
        for path in chance.sample(paths, len(paths) // 1000):
            lines = path.read_bytes().splitlines(keepends=True)
            lines.insert(chance.randint(0, len(lines)), b"/* edited on night %d */\n" % night)
            path.write_bytes(b"".join(lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the dedup program")
    parser.add_argument("corpus", type=Path, help="a folder that `prepare` has filled")
    parser.add_argument("table", choices=["scans", "index", "history"])
    arguments = parser.parse_args()
    trees = releases(arguments.corpus.resolve() / "trees")
    with scratch(arguments.binary, arguments.corpus) as bench:
        if arguments.table == "history":
            return table(["Nights", "Seconds"], history(bench, trees[0]))
        bench.init()
        for tree in trees:
            bench.dedup("backup", tree)
        if arguments.table == "scans":
            table(["Search", "dedup, s", "ripgrep, s"], scans(bench, trees))
        else:
            table(["Index", "Build, s", "Size, MB", "Query, ms"], index(bench, trees))


if __name__ == "__main__":
    main()
