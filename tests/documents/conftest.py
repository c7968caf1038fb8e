"""Backs up files that a test has made, and searches them with the binary that `DEDUP` names."""

import json
import os
import subprocess
from pathlib import Path

import pytest

DEDUP = str(Path(os.environ.get("DEDUP", "target/debug/dedup")).resolve())


class Backup:
    """Write files into `source`, then call any method. The first call backs them up."""

    def __init__(self, folder):
        self.source = folder / "source"
        self.source.mkdir()
        self.is_stored = False
        # With no PATH, `dedup` could find no other program.
        self.env = {"HOME": str(folder), "DEDUP_REPO": str(folder / "repo"), "PATH": ""}

    def run(self, *arguments):
        if not self.is_stored:
            self.is_stored = True
            for command in (["init", "--no-encryption"], ["backup", self.source]):
                assert self.run(*command).returncode == 0
        return subprocess.run([DEDUP, *arguments], env=self.env, capture_output=True, check=False)

    def objects(self, *arguments):
        done = self.run("search", "-z", "--json", *arguments)
        assert done.returncode in (0, 1), done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    def find(self, keyword, *flags):
        """The places of a keyword, such as `{("a.pdf", "page 2"), ("a.zip{b.txt}", None)}`."""
        places = set()
        name = None
        for found in self.objects(*flags, "--", keyword):
            if found["type"] == "file":
                name = os.path.relpath(found["path"], self.source)
            elif found["type"] == "match":
                member = "{" + found["member"] + "}" if "member" in found else ""
                sections = [f"{kind} {found[kind]}" for kind in ("page", "slide", "sheet") if kind in found]
                places.add((name + member, sections[0] if sections else None))
        return places

    def unopened(self):
        """The reason for each file that stayed closed: encrypted, broken, no_text, unsupported or limit."""
        closed = [found for found in self.objects("absent-keyword") if found["type"] == "unopened"]
        return {os.path.relpath(found["path"], self.source): found["reason"] for found in closed}

    def cat(self, name, *flags):
        done = self.run("cat", f"latest:{self.source / name}", *flags)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def text(self, name):
        return self.cat(name, "--text").decode()


@pytest.fixture
def backup(tmp_path):
    return Backup(tmp_path)
