"""Made the repositories in tests/frozen/format-2. Usage: freeze.py PATH/TO/dedup NEW_FOLDER

It is kept to show how they came about. Neither they nor `album` may ever change.

A snapshot records its real source and the names of its owners. So that nothing of the machine gets
in, this runs in namespaces of its own, where the source is in /srv and the only user is `frozen`.
"""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from blake3 import blake3

FORMAT_1 = Path(__file__).resolve().parents[1] / "frozen/format-1"
SOURCE = Path("/srv/album")
# The body is "The zeppelin leaves at noon.", which only an index that looks inside files can know.
MAIL = b"""From: sender@example.org
To: receiver@example.org
Subject: Tickets
Date: Thu, 01 Jan 2026 12:00:00 +0000
MIME-Version: 1.0
Content-Type: text/plain; charset=utf-8
Content-Transfer-Encoding: base64

VGhlIHplcHBlbGluIGxlYXZlcyBhdCBub29uLgo=
"""
STREAM, IMPORTED = b"a streamed line\n", b"an imported line\n"
LEFT_OUT = {"draft.tmp": b"draft\n", "large": b"large\n" * 20_000, "thumbs/small": b"small\n"}
EXCLUDES = ["--exclude=*.tmp", "--exclude-if-present=.skip", "--exclude-larger-than=100000"]


def album(day: int) -> dict[str, bytes]:
    """The photo is stored as one bundle, and its new title on the second day as a patch."""
    return {
        "mail": MAIL,
        "note": f"我们在北京 day{day}\n".encode(),
        "photo": f"title {day} ".encode() + blake3(b"photo").digest(24_000),
        "thumbs/.skip": b"",
    }


def dedup(*arguments: str, stdin: bytes = b"") -> None:
    subprocess.run([BINARY, "-q", *arguments], input=stdin, check=True, stdout=subprocess.DEVNULL)


def recorded_as(day: int) -> list[str]:
    return ["--host=studio", f"--tag=day{day}", f"--time=2026-02-0{day}T02:00:00Z"]


def back_up_album(day: int, extra: dict[str, bytes]) -> None:
    shutil.rmtree(SOURCE, ignore_errors=True)
    for name, content in (album(day) | LEFT_OUT | extra).items():
        (SOURCE / name).parent.mkdir(parents=True, exist_ok=True)
        (SOURCE / name).write_bytes(content)
    for path in (SOURCE, *SOURCE.rglob("*")):
        path.chmod(0o750 if path.is_dir() else 0o640)
        os.utime(path, (10**9 + day, 10**9 + day))
    dedup("backup", str(SOURCE), "--as-path=/album", *EXCLUDES, *recorded_as(day))


def add_history() -> None:
    back_up_album(1, {})
    dedup("tag", "latest", "--pin", "--add=kept")
    back_up_album(2, {"mistake": b"saved by mistake\n"})
    dedup("rewrite", "--snapshot=latest", "--exclude=mistake")
    dedup("backup", "--stdin-name=/stream", *recorded_as(3), stdin=STREAM)
    dedup("backup", "--stdin-name=/stream", *recorded_as(4), stdin=STREAM)
    dedup("forget", "latest")

    packed, member = io.BytesIO(), tarfile.TarInfo("imported")
    member.size, member.uname, member.gname = len(IMPORTED), "frozen", "frozen"
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.addfile(member, io.BytesIO(IMPORTED))
    dedup("import", "tar", "-", *recorded_as(5), stdin=packed.getvalue())


def freeze(repo: Path, home: Path) -> None:
    os.environ.clear()
    os.environ.update(HOME=str(home), DEDUP_REPO=str(repo))
    if repo.name.startswith("key"):
        os.environ["DEDUP_KEY_FILE"] = str(FORMAT_1 / "key")
    # Small sections give even a small repository a catalogue.
    if repo.name == "key-new":
        dedup("init", "--section-size=2", "--parity=10%")
    elif repo.name == "plain-new":
        settings = ["--chunker=rabin", "--hash=sha1", "--compression=lz4"]
        dedup("init", "--section-size=2", "--no-encryption", *settings)
    else:
        shutil.copytree(FORMAT_1 / repo.name.replace("migrated", "gear-blake3-zstd"), repo)
        dedup("migrate")
    add_history()
    if repo.name == "plain-migrated":
        dedup("parity", "set", "10%")
    # That one keeps the index that it had in format 1.
    rebuild = [] if repo.name == "plain-migrated" else ["--rebuild"]
    dedup("index", "build", *rebuild, *(["--inside"] if repo.name.startswith("key") else []))
    # It is only spare room, and large.
    (repo / "reserve").unlink(missing_ok=True)


def main(folder: Path) -> None:
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "none", SOURCE.parent], check=True)
    for name, line in (("passwd", "frozen:x:0:0::/:/bin/sh\n"), ("group", "frozen:x:0:\n")):
        (SOURCE.parent / name).write_text(line)
        subprocess.run(["mount", "--bind", SOURCE.parent / name, f"/etc/{name}"], check=True)
    for name in ("key-new", "plain-new", "key-migrated", "plain-migrated"):
        with tempfile.TemporaryDirectory() as home:
            freeze(folder / name, Path(home))


if __name__ == "__main__":
    if len(sys.argv) == 3:
        unshare = ["unshare", "--map-root-user", "--mount"]
        os.execvp(unshare[0], [*unshare, sys.executable, *sys.argv, "--in-namespaces"])
    if sys.argv[3:] != ["--in-namespaces"]:
        sys.exit(__doc__)
    BINARY = Path(sys.argv[1]).resolve()
    main(Path(sys.argv[2]).resolve())
