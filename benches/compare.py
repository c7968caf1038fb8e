#!/usr/bin/env python3
"""Measures backup and restore beside restic, borg and bupstash, on any of the seven kinds of data.

Every tool encrypts, and compresses with zstd at level 3. They take turns at each step, so that a machine
whose speed drifts treats them alike. The peers must be on the PATH; `prepare` gets them and the data.
"""

import argparse
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean

from harness import Bench, Command, Cost, Row, cool, files, megabytes, releases, scratch, table, warm

TOOLS = ["dedup", "restic", "borg", "bupstash"]
KINDS = ["trees", "tars", "programs", "postgres", "sql", "dumps", "media"]
SECONDS = ["First, s", "Next, s", "Unchanged, s", "Restore, s"]
MEGABYTES = ["First, MB", "Growth, MB", "Peak memory, MB"]
# A virtual machine is slow to use memory for the first time, which would count against the first tool to
# restore. So the best of some restores counts. A tool stops early once it has spent this long on them.
RESTORES = 2
ENOUGH_SECONDS = 8
# Puts the page cache in the state that is measured, given what the next command will read.
SetCache = Callable[[Path], None]


def create(bench: Bench, tool: str) -> None:
    repo = str(bench.repo)
    for name in ("RESTIC", "BUPSTASH"):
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
        "borg": [tool, "create", "--compression=zstd,3", f"::{number}"],
        "bupstash": [tool, "put", "--quiet", "--compression=zstd:3", f"number={number}"],
    }
    return [*commands[tool], source]


def restore(bench: Bench, tool: str, source: Path, number: int) -> Command:
    """Restores into the current directory."""
    commands: dict[str, Command] = {
        "dedup": [bench.binary, "restore", "--quiet", "latest", "--target=."],
        "restic": [tool, "restore", "--quiet", "latest", "--target=."],
        "borg": [tool, "extract", f"::{number}"],
        "bupstash": [
            tool,
            *(["restore", "--into=."] if source.is_dir() else ["get"]),
            "-q",
            f"number={number}",
        ],
    }
    return commands[tool]


@dataclass
class Trial:
    """One tool's repository for one kind of data, and what its backups and restores have cost."""

    tool: str
    bench: Bench
    backups: list[Cost] = field(default_factory=list)
    restores: list[Cost] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)

    def back_up(self, source: Path) -> None:
        self.backups.append(self.bench.run(backup(self.bench, self.tool, source, len(self.backups))))
        self.sizes.append(megabytes(self.bench.repo))

    def restore_last(self, source: Path) -> None:
        target = Path(tempfile.mkdtemp(dir=self.bench.folder))
        command = restore(self.bench, self.tool, source, len(self.backups) - 1)
        self.restores.append(self.bench.run(command, cwd=target))
        if self.tool == "dedup" and len(self.restores) == 1:
            subprocess.run(["diff", "-rq", "--no-dereference", source, f"{target}{source}"], check=True)
        # This frees the page cache. The names stay, as ext4 is slow to create files after many were deleted.
        for file in files(target):
            os.truncate(file, 0)

    def figures(self) -> Row:
        restored = min(cost.seconds for cost in self.restores)
        first, *later, unchanged = self.backups
        seconds = [first.seconds, mean(cost.seconds for cost in later), unchanged.seconds, restored]
        growth = (self.sizes[-2] - self.sizes[0]) / len(later)
        peak = max(cost.peak_megabytes for cost in [*self.backups, *self.restores])
        return [*seconds, self.sizes[0], growth, peak]


def measure(binary: Path, folder: Path, tools: list[str], set_cache: SetCache) -> Iterator[Row]:
    """Backs up each generation in `folder`, then the last again, and restores that."""
    sources = releases(folder)
    with ExitStack() as stack:
        trials = [Trial(tool, stack.enter_context(scratch(binary, folder.parent))) for tool in tools]
        for trial in trials:
            create(trial.bench, trial.tool)
        for source in [*sources, sources[-1]]:
            for trial in trials:
                set_cache(source)
                trial.back_up(source)
        for _ in range(RESTORES):
            for trial in trials:
                if sum(cost.seconds for cost in trial.restores) < ENOUGH_SECONDS:
                    set_cache(trial.bench.repo)
                    trial.restore_last(sources[-1])
        for trial in trials:
            yield [folder.name, trial.tool, *trial.figures()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the dedup program")
    parser.add_argument("corpus", type=Path, help="a folder that `prepare` has filled")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=TOOLS)
    parser.add_argument("--cold", action="store_true", help="empty the page cache before each step, as root")
    arguments = parser.parse_args()
    set_cache: SetCache = (lambda _: cool()) if arguments.cold else warm

    def rows() -> Iterator[Row]:
        for kind in arguments.kinds:
            yield from measure(
                arguments.binary, arguments.corpus.resolve() / kind, arguments.tools, set_cache
            )

    table(["Kind", "Tool", *SECONDS, *MEGABYTES], rows())


if __name__ == "__main__":
    main()
