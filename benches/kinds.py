#!/usr/bin/env python3
"""Makes the kinds of data that are not source code, in three generations each, as CORPUS/KIND/1 to 3.

It needs Debian's apt and PostgreSQL, and 5 GB. Kinds that are there already are left as they are.
"""

import argparse
import gzip
import random
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from pgbench import Server

GENERATIONS = (1, 2, 3)
PHOTOS = 400
PHOTOS_ADDED = 8
PGBENCH_SCALE = 20
TRANSACTIONS = 100_000


def generation(draft: Path, kind: str, number: int) -> Path:
    folder = draft / kind / str(number)
    folder.mkdir(parents=True)
    return folder


def programs(draft: Path) -> None:
    """The newest compiled kernels. Each has its modules in a folder of another name."""
    listed = subprocess.run(["apt-cache", "pkgnames", "linux-image-"], capture_output=True, text=True)
    builds = re.findall(r"^(linux-image-6\.1\.0-(\d+)-amd64-unsigned)$", listed.stdout, re.MULTILINE)
    if len(builds) < len(GENERATIONS):
        raise SystemExit("apt offers fewer than three builds of Linux 6.1 for amd64")
    builds.sort(key=lambda build: int(build[1]))
    for number, (package, _) in zip(GENERATIONS, builds[-len(GENERATIONS) :], strict=True):
        subprocess.run(["apt-get", "download", package], cwd=draft, check=True)
        archive = next(draft.glob(f"{package}_*.deb"))
        subprocess.run(["dpkg-deb", "--extract", archive, generation(draft, "programs", number)], check=True)


def media(draft: Path) -> None:
    """Random bytes stand in for photos. The generations share their files through hard links."""
    chance = random.Random(1)
    photos: list[Path] = []
    for number in GENERATIONS:
        folder = generation(draft, "media", number)
        for photo in photos:
            (folder / photo.name).hardlink_to(photo)
        for _ in range(PHOTOS_ADDED if photos else PHOTOS):
            photos.append(folder / f"{len(photos):04}.jpg")
            photos[-1].write_bytes(chance.randbytes(chance.randint(2 << 20, 8 << 20)))


def database(draft: Path) -> None:
    """One database in three forms: its directory, its dump, and that dump compressed."""
    with tempfile.TemporaryDirectory(prefix="pgbench-") as folder:
        server = Server(Path(folder), log_megabytes=64)
        for number in GENERATIONS:
            with server.running():
                if number == 1:
                    server.fill(PGBENCH_SCALE)
                else:
                    server.transact(TRANSACTIONS, seed=number)
                server.run("pg_dump", "-f", "dump")
            shutil.copytree(server.folder / "directory", draft / "postgres" / str(number))
            dump = (server.folder / "dump").read_bytes()
            (generation(draft, "sql", number) / "shop.sql").write_bytes(dump)
            (generation(draft, "dumps", number) / "shop.sql.gz").write_bytes(gzip.compress(dump, 6))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    corpus = parser.parse_args().corpus.resolve()
    corpus.mkdir(parents=True, exist_ok=True)
    makers = {programs: ["programs"], media: ["media"], database: ["postgres", "sql", "dumps"]}
    for make, kinds in makers.items():
        missing = [kind for kind in kinds if not (corpus / kind).exists()]
        if not missing:
            continue
        # A kind gets its name only when it is complete.
        with tempfile.TemporaryDirectory(dir=corpus) as draft:
            make(Path(draft))
            for kind in missing:
                Path(draft, kind).rename(corpus / kind)


if __name__ == "__main__":
    main()
