#!/usr/bin/env python3
"""Measures `search -z`: the words that it finds, and its time on documents and on compressed files.

Usage: inside.py DEDUP DOCUMENTS MANUALS

DOCUMENTS has a folder for each kind of file, and `expected/NAME.txt` with the text of `KIND/NAME`.
MANUALS holds `.gz` files, as `/usr/share/man` does. `ugrep` and `pdftotext` have to be installed.
"""

import json
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from harness import Bench, Command, Row, files, scratch, table, warm

SNAPSHOTS = 30
RUNS = 7


def words(text: str) -> set[str]:
    return set(re.findall(r"[^\W_]{3,}", text.lower()))


def count_found(bench: Bench, file: Path, wanted: set[str]) -> int:
    if not wanted:
        return 0
    keywords = bench.folder / "keywords"
    keywords.write_text("\n".join(wanted))
    command: Command = [bench.binary, "search", "-z", "-i", "--json", "-k", keywords, "-g", file.name]
    output = subprocess.run(command, env=bench.environment, capture_output=True, check=False).stdout
    return len({found["keyword"] for found in map(json.loads, output.splitlines()) if "keyword" in found})


def recall(bench: Bench, documents: Path) -> Iterator[Row]:
    for kind in sorted(documents.iterdir()):
        if not kind.is_dir() or kind.name == "expected":
            continue
        expected = found = in_peer = 0
        for file in files(kind):
            wanted = words((documents / "expected" / f"{file.name}.txt").read_text(errors="replace"))
            expected += len(wanted)
            found += count_found(bench, file, wanted)
            if kind.name == "pdf":
                output = subprocess.run(["pdftotext", file, "-"], capture_output=True, check=False).stdout
                text = output.decode(errors="replace").lower()
                in_peer += sum(word in text for word in wanted)
        yield [kind.name, f"{expected:,}", f"{100 * found / expected:.1f}"]
        if in_peer:
            yield ["pdf, by `pdftotext`", f"{expected:,}", f"{100 * in_peer / expected:.1f}"]


def first_search(bench: Bench) -> float:
    """The median seconds of a search that finds no text in the cache."""
    seconds = []
    for _ in range(RUNS):
        for texts in bench.folder.glob(".cache/dedup/*/texts"):
            shutil.rmtree(texts)
        seconds.append(bench.dedup("search", "-z", "-c", "the").seconds)
    return median(seconds)


def document_times(bench: Bench, source: Path) -> Iterator[Row]:
    yield ["documents, first search", first_search(bench)]
    yield ["documents, again", bench.typical([bench.binary, "search", "-z", "-c", "the"], RUNS)]
    yield ["documents, without `-z`", bench.typical([bench.binary, "search", "-c", "the"], RUNS)]
    documents = list(files(source))
    changed = max(1, len(documents) // 100)
    for night in range(1, SNAPSHOTS):
        # A step that shares no factor with most counts spreads the changes over the kinds.
        for number in range(night * changed, (night + 1) * changed):
            with documents[number * 37 % len(documents)].open("ab") as document:
                document.write(b"\n")
        bench.dedup("backup", source)
    yield [f"documents in {SNAPSHOTS} snapshots, first search", first_search(bench)]


def manual_times(bench: Bench, manuals: Path) -> Iterator[Row]:
    bench.init()
    bench.dedup("backup", manuals)
    warm(manuals, bench.repo)
    for flags in (["-l", "timeout"], ["-n", "-i", "permission denied"]):
        command: Command = [bench.binary, "search", "-z", *flags]
        yield [f"manuals, `{' '.join(flags)}`", bench.typical(command, RUNS)]
        ours = len(bench.lines())
        yield ["the same by `ugrep -z`", bench.typical(["ugrep", "-z", "-r", "-F", *flags, manuals], RUNS)]
        if ours != len(bench.lines()):
            raise SystemExit(f"dedup prints {ours} lines, and ugrep {len(bench.lines())}")


def main() -> None:
    binary, documents, manuals = (Path(argument).resolve() for argument in sys.argv[1:])
    with scratch(binary) as bench:
        source = bench.folder / "documents"
        shutil.copytree(documents, source, ignore=shutil.ignore_patterns("expected", "README.md"))
        bench.init()
        bench.dedup("backup", source)
        table(["Kind", "Distinct words", "Found, %"], recall(bench, documents))
        table(["Search", "Seconds"], document_times(bench, source))
    with scratch(binary) as bench:
        table(["Search", "Seconds"], manual_times(bench, manuals))


if __name__ == "__main__":
    main()
