"""The keywords and the baseline index that several benchmarks use."""

import random
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from harness import files

KEYWORD = "kmem_cache_create"
REGEX = r"static\s+int\s+\w+_suspend_late\("
RARE_TERM = "sched_tick_offload_init"


def dictionary(tree: Path, count: int, path: Path) -> Path:
    """Writes identifiers of 8 to 24 characters, each drawn from another C file of the tree."""
    chance, words = random.Random(1), set[bytes]()
    sources = [file for file in files(tree) if file.suffix == ".c"]
    while len(words) < count:
        found = sorted(set(re.findall(rb"\b[a-z]{2,}_[a-z_]{5,}\b", chance.choice(sources).read_bytes())))
        words.update(word for word in chance.sample(found, min(1, len(found))) if len(word) <= 24)
    path.write_bytes(b"".join(word + b"\n" for word in sorted(words)))
    return path


@dataclass(frozen=True)
class NaiveIndex:
    seconds: float
    megabytes: float
    lookup_seconds: float


def naive_index(trees: list[Path]) -> NaiveIndex:
    """Runs `naive_index.rs`, which has one document for each file."""
    command: list[str | Path] = [
        "cargo",
        "bench",
        "--quiet",
        "--bench",
        "naive_index",
        "--",
        RARE_TERM,
        *trees,
    ]
    printed = subprocess.run(
        command, cwd=Path(__file__).parent, check=True, stdout=subprocess.PIPE, text=True
    )
    values = dict(line.split(": ") for line in printed.stdout.splitlines())
    return NaiveIndex(
        float(values["seconds"]), int(values["index bytes"]) / 1e6, float(values["lookup seconds"])
    )
