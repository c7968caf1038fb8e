#!/usr/bin/env python3
"""Measures dedup beside restic, rustic, borg, bupstash, ripgrep and a plain tantivy index.

Every backup tool encrypts, compresses with zstd at level 3, and reads from a warm page cache.
They take turns at each step, so that a machine whose speed drifts treats them alike.
The peers must be on the PATH; `run-all` installs them.
"""

import argparse
import os
import random
import shutil
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import mean, median

import chart
from harness import Bench, Command, Cost, files, megabytes, releases, scratch, table, warm
from workloads import KEYWORD, RARE_TERM, REGEX, dictionary, naive_index

TOOLS = ["dedup", "restic", "rustic", "borg", "bupstash"]
# For each kind of work, each tool's figure. Less is better.
Results = dict[str, dict[str, float]]
# A first backup or a restore is tried this often, or until a tool has spent this long on it.
TRIES = 5
ENOUGH_SECONDS = 30


def create(bench: Bench, tool: str) -> None:
    repo = str(bench.repo)
    for name in ("RESTIC", "RUSTIC", "BUPSTASH"):
        bench.environment |= {f"{name}_REPOSITORY": repo, f"{name}_PASSWORD": "benchmark"}
    bench.environment |= {"BORG_REPO": repo, "BORG_PASSPHRASE": "benchmark", "BUPSTASH_KEY": str(bench.key)}
    if tool == "dedup":
        return bench.init()
    options = {"restic": ["--repository-version=2"], "borg": ["--encryption=repokey-blake2"]}
    bench.run([tool, "init", *options.get(tool, [])])
    if tool == "bupstash":
        bench.run([tool, "new-key", "--output", bench.key])


def backup(bench: Bench, tool: str, source: Path, number: int) -> Command:
    commands: dict[str, Command] = {
        "dedup": [bench.binary, "backup", "--quiet"],
        "restic": [tool, "backup", "--quiet"],
        "rustic": [tool, "backup", "--no-progress"],
        "borg": [tool, "create", "--compression=zstd,3", f"::{number}"],
        "bupstash": [tool, "put", "--quiet", "--compression=zstd:3", f"number={number}"],
    }
    return [*commands[tool], source]


def restore(bench: Bench, tool: str, source: Path, number: int) -> Command:
    """Restores into the current directory."""
    commands: dict[str, Command] = {
        "dedup": [bench.binary, "restore", "--quiet", "latest", "--target=."],
        "restic": [tool, "restore", "--quiet", "latest", "--target=."],
        "rustic": [tool, "restore", "--no-progress", "latest", "."],
        "borg": [tool, "extract", f"::{number}"],
        "bupstash": [
            tool,
            *(["restore", "--into=."] if source.is_dir() else ["get"]),
            "-q",
            f"number={number}",
        ],
    }
    return commands[tool]


def first_backup(bench: Bench, tool: str, source: Path) -> Cost:
    with scratch(bench.binary, bench.folder) as fresh:
        create(fresh, tool)
        warm(source)
        return fresh.run(backup(fresh, tool, source, 0))


def checked_restore(bench: Bench, tool: str, source: Path, number: int) -> Cost:
    target = Path(tempfile.mkdtemp(dir=bench.folder))
    warm(bench.repo)
    cost = bench.run(restore(bench, tool, source, number), cwd=target)
    if tool == "dedup":
        subprocess.run(["diff", "-rq", "--no-dereference", source, f"{target}{source}"], check=True)
    # This frees the page cache. The names stay, as ext4 is slow to create files soon after many were deleted.
    for file in files(target):
        os.truncate(file, 0)
    return cost


def in_turns(benches: dict[str, Bench], step: Callable[[Bench, str], Cost]) -> dict[str, list[Cost]]:
    """The cost of each tool's tries at a step."""
    costs: dict[str, list[Cost]] = {tool: [] for tool in benches}
    for _ in range(TRIES):
        for tool, bench in benches.items():
            if sum(cost.seconds for cost in costs[tool]) < ENOUGH_SECONDS:
                costs[tool].append(step(bench, tool))
    return costs


def store(benches: dict[str, Bench], kind: str, sources: list[Path], results: Results) -> None:
    """Backs up each source, then the last again, and restores that."""
    firsts = in_turns(benches, partial(first_backup, source=sources[0]))
    backups, sizes = defaultdict[str, list[Cost]](list), defaultdict[str, list[float]](list)
    for number, source in enumerate([*sources, sources[-1]]):
        for tool, bench in benches.items():
            if number == 0:
                create(bench, tool)
            warm(source)
            backups[tool].append(bench.run(backup(bench, tool, source, number)))
            sizes[tool].append(megabytes(bench.repo))
    restores = in_turns(benches, partial(checked_restore, source=sources[-1], number=len(sources)))
    for tool in benches:
        figures = {
            "first backup, s": median(cost.seconds for cost in firsts[tool]),
            "next backup, s": mean(cost.seconds for cost in backups[tool][1:-1]),
            "nothing changed, s": backups[tool][-1].seconds,
            "restore, s": median(cost.seconds for cost in restores[tool]),
            "growth per release, MB": (sizes[tool][-2] - sizes[tool][0]) / (len(sources) - 1),
            "repository, MB": sizes[tool][-2],
            "peak memory, MB": max(cost.peak_megabytes for cost in [*backups[tool], *restores[tool]]),
        }
        for name, value in figures.items():
            results[f"{kind}: {name}"][tool] = value


def search(bench: Bench, trees: list[Path], results: Results) -> None:
    """Both tools list the files that match, and must agree on their number."""
    words = dictionary(trees[0], 128, bench.folder / "words")
    queries: dict[str, tuple[Command, Command]] = {
        "one keyword": ([KEYWORD], ["-F", KEYWORD]),
        "128 keywords": (["-k", words], ["-F", "-f", words]),
        "regex": (["-E", REGEX], [REGEX]),
    }
    for name, (ours, theirs) in queries.items():
        warm(*trees)
        row = results[f"search: {name}, s"]
        row["ripgrep"] = bench.typical(["rg", "-uuu", "-l", *theirs, *trees], runs=3)
        expected = len(bench.lines())
        row["dedup"] = bench.typical([bench.binary, "search", "-l", *ours])
        if len(bench.lines()) != expected:
            raise SystemExit(f"{name}: ripgrep lists {expected} files, and dedup {len(bench.lines())}")


def index(bench: Bench, trees: list[Path], results: Results) -> None:
    before, cost = megabytes(bench.repo), bench.dedup("index", "build")
    query = bench.typical([bench.binary, "index", "query", "-l", RARE_TERM], runs=21)
    warm(*trees)
    results["index: query a rare term, s"] = {
        "dedup": query,
        "ripgrep": bench.typical(["rg", "-uuu", "-liwF", RARE_TERM, *trees], runs=3),
    }
    naive = naive_index(trees)
    results["index: build, s"] = {"dedup": cost.seconds, "tantivy": naive.seconds}
    results["index: size, MB"] = {"dedup": megabytes(bench.repo) - before, "tantivy": naive.megabytes}
    results["index: peak memory of the build, MB"] = {"dedup": cost.peak_megabytes}


def history(bench: Bench, tree: Path, results: Results) -> None:
    """Searches one snapshot, and then 100, each of which has a line added to 0.1% of the files."""
    live = shutil.copytree(tree, bench.folder / "live", symlinks=True)
    paths, chance = list(files(live)), random.Random(1)
    bench.init()
    for night in range(1, 101):
        bench.dedup("backup", live)
        if night in (1, 100):
            os.sync()
            seconds = bench.typical([bench.binary, "search", "-l", KEYWORD], runs=9)
            results[f"search: one tree after night {night}, s"] = {"dedup": seconds}
        for path in chance.sample(paths, len(paths) // 1000):
            lines = path.read_bytes().splitlines(keepends=True)
            lines.insert(chance.randint(0, len(lines)), b"/* edited on night %d */\n" % night)
            path.write_bytes(b"".join(lines))


def main() -> None:
    parts = ["trees", "search", "index", "tars", "history"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the dedup program")
    parser.add_argument("corpus", type=Path, help="a folder that datasets/fetch-kernels has filled")
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=TOOLS)
    parser.add_argument(
        "--parts", nargs="+", choices=parts, default=parts, help="search and index need trees"
    )
    parser.add_argument("--chart", type=Path, help="draw the ratios into this SVG file")
    arguments = parser.parse_args()
    corpus, results = arguments.corpus.resolve(), defaultdict[str, dict[str, float]](dict)
    for kind in (kind for kind in ("trees", "tars") if kind in arguments.parts):
        with ExitStack() as stack:
            benches = {
                tool: stack.enter_context(scratch(arguments.binary, corpus)) for tool in arguments.tools
            }
            store(benches, kind, releases(corpus / kind), results)
            for part in (search, index):
                if kind == "trees" and "dedup" in benches and part.__name__ in arguments.parts:
                    part(benches["dedup"], releases(corpus / kind), results)
    if "history" in arguments.parts:
        with scratch(arguments.binary, corpus) as bench:
            history(bench, releases(corpus / "trees")[0], results)

    leads = {
        work: min(value for tool, value in row.items() if tool != "dedup") / row["dedup"]
        for work, row in results.items()
        if "dedup" in row and len(row) > 1
    }
    columns = [
        tool for tool in [*TOOLS, "ripgrep", "tantivy"] if any(tool in row for row in results.values())
    ]
    rows = (
        [work, *(row.get(tool, "") for tool in columns), leads.get(work, "")] for work, row in results.items()
    )
    table(["Work", *columns, "Best peer ÷ dedup"], rows)
    if arguments.chart:
        arguments.chart.write_text(chart.ratios({work.split(",")[0]: lead for work, lead in leads.items()}))


if __name__ == "__main__":
    main()
