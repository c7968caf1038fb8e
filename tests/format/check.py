"""Holds docs/format.md to the binary and the frozen repositories. Usage: check.py PATH/TO/dedup [TEST]"""

import contextlib
import grp
import itertools
import json
import os
import pwd
import random
import shutil
import socket
import stat
import subprocess
import sys
import tempfile
import time
import unittest
from collections.abc import Iterator
from pathlib import Path

from blake3 import blake3
from freeze import IMPORTED, STREAM, album
from reader import (
    CHUNK,
    NODE,
    TABLE_PART,
    Exclusions,
    FormatError,
    Link,
    Removal,
    Repository,
    Snapshot,
    list_node,
)

from parity import read_group, read_mirror, recovery_rows

# Not in NFC, so that both sides must normalise it.
PASSWORD = "cafe\u0301 au lait"
FROZEN = Path(__file__).resolve().parents[1] / "frozen/format-1"
METHODS = {"none": 0, "zstd": 1, "lz4": 2}
KINDS = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "dir",
    stat.S_IFLNK: "symlink",
    stat.S_IFIFO: "fifo",
    stat.S_IFSOCK: "socket",
    stat.S_IFCHR: "char",
    stat.S_IFBLK: "block",
}


def make_source(root: Path) -> None:
    rng = random.Random(1)
    for folder in ("empty", "wide", "a/b"):
        (root / folder).mkdir(parents=True)
    # Enough for a tree of several chunks.
    for index in range(700):
        (root / "wide" / f"{index}-{rng.randbytes(100).hex()}").touch()
    (root / "a/b/text").write_text("".join(f"line {rng.random()}\n" for _ in range(20_000)))
    (root / "random").write_bytes(rng.randbytes(1_500_000))
    (root / os.fsdecode(b"not \xff utf-8")).write_bytes(b"x")
    with (root / "sparse").open("wb") as file:
        file.seek(3 << 20)
        file.write(b"between two holes")
        file.truncate(6 << 20)
    (root / "symlink").symlink_to("a/b/text")
    (root / "a/hard").hardlink_to(root / "random")
    os.mkfifo(root / "fifo")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(root / "socket"))
    # These need root, or a file system with extended attributes.
    with contextlib.suppress(OSError):
        os.setxattr(root / "random", "user.note", b"\0\xff")
    with contextlib.suppress(OSError):
        os.chown(root / "sparse", 1234, 70_000)
        os.mknod(root / "char", stat.S_IFCHR | 0o600, os.makedev(1, 3))
        os.mknod(root / "block", stat.S_IFBLK | 0o600, os.makedev(7, 300))
    (root / "a/b/text").chmod(0o4751)
    os.utime(root / "a/b/text", ns=(0, -1_234_567_891))


def number(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + number(value >> 7)


def string(data: bytes) -> bytes:
    return number(len(data)) + data


class Harness(unittest.TestCase):
    format = 2

    def setUp(self) -> None:
        self.home = Path(self.enterContext(tempfile.TemporaryDirectory())).resolve()
        self.source = self.home / "source"
        self.env = {"HOME": str(self.home)}
        make_source(self.source)

    def dedup(self, *arguments: str | Path) -> None:
        subprocess.run([BINARY, "-q", *arguments], env=self.env, check=True, stdout=subprocess.DEVNULL)

    def back_up(self, secret: str, *options: str) -> Repository:
        root = Path(tempfile.mkdtemp(dir=self.home))
        key_file = root.with_suffix(".key")
        self.env = {"HOME": str(self.home), "DEDUP_REPO": str(root)}
        if secret == "key file":
            self.dedup("key", "new", key_file)
            self.env["DEDUP_KEY_FILE"] = str(key_file)
        elif secret == "password":
            self.env["DEDUP_PASSWORD"] = PASSWORD
        plain = ["--no-encryption"] if secret == "plain" else []
        self.dedup("init", "--format", str(self.format), *options, *plain)
        self.dedup("backup", self.source, "--host", "höst", "--tag", "one", "--time", "2020-01-02T03:04:05Z")
        return Repository(root, PASSWORD, key_file if secret == "key file" else None)

    def assert_holds_source(self, repo: Repository) -> None:
        snapshot, top = repo.snapshots[-1], bytes(self.source)
        entries = [entry for entry in repo.walk(snapshot) if entry.path.startswith(top)]
        self.assertEqual({entry.path for entry in entries}, {top, *map(bytes, self.source.rglob("*"))})
        self.assertEqual(snapshot.paths, [top])
        self.assertEqual(snapshot.files, sum(entry.kind != "dir" for entry in entries))
        self.assertEqual(snapshot.size, sum(entry.link.size for entry in entries if entry.kind == "file"))
        for entry in entries:
            path, attrs, live = entry.path, entry.attrs, os.lstat(entry.path)
            self.assertEqual(
                (entry.kind, attrs.mode, attrs.uid, attrs.gid),
                (KINDS[stat.S_IFMT(live.st_mode)], stat.S_IMODE(live.st_mode), live.st_uid, live.st_gid),
            )
            self.assertEqual((attrs.mtime_ns, os.makedev(*entry.device)), (live.st_mtime_ns, live.st_rdev))
            names = map(os.fsencode, os.listxattr(path, follow_symlinks=False))
            self.assertEqual(attrs.xattrs, {n: os.getxattr(path, n, follow_symlinks=False) for n in names})
            if entry.kind != "dir":
                self.assertEqual((attrs.ctime_ns, attrs.inode), (live.st_ctime_ns, live.st_ino))
                self.assertEqual(attrs.volume is not None, live.st_nlink > 1)
            if entry.kind == "symlink":
                self.assertEqual(entry.target, os.readlink(path))
            if entry.kind == "file":
                self.assertTrue(repo.read(entry.link) == Path(os.fsdecode(path)).read_bytes(), path)


class Format2(Harness):
    def test_every_secret_hash_and_codec_is_read(self) -> None:
        secrets = ("plain", "key file", "password")
        for secret, digest, codec in itertools.product(secrets, ("blake3", "sha1"), METHODS):
            with self.subTest(secret=secret, hash=digest, codec=codec):
                repo = self.back_up(secret, "--hash", digest, "--compression", codec)
                self.assert_holds_source(repo)
                self.assertIn(METHODS[codec], repo.methods)
                (only,) = repo.snapshots
                self.assertEqual((repo.config["format"], only.format), (self.format, self.format))
                self.assertEqual((only.host, only.tags, only.time_ns), ("höst", ["one"], 1577934245 * 10**9))

    def test_nested_lists_and_a_second_snapshot_are_read(self) -> None:
        root = self.back_up("plain", "--chunker", "rabin", "--chunk-size", "64").root
        with (self.source / "random").open("ab") as file:
            file.write(b"more")
        self.dedup("backup", self.source)
        repo = Repository(root)
        self.assertEqual(len(repo.snapshots), 2)
        self.assert_holds_source(repo)

    def test_damage_is_noticed_and_the_config_has_a_copy(self) -> None:
        repo = self.back_up("plain")
        (repo.root / "config").write_text("damaged")
        self.assert_holds_source(Repository(repo.root))
        container = repo.files("data")[0]
        data = container.read_bytes()
        container.write_bytes(bytes([data[0] ^ 1]) + data[1:])
        self.assertRaises(FormatError, Repository, repo.root)

    def test_both_readers_agree_on_patches_written_from_the_page(self) -> None:
        repo = self.back_up("plain")
        links = {entry.path.rsplit(b"/")[-1]: entry.link for entry in repo.walk(repo.snapshots[0])}
        dictionary = links[b"random"]
        while (listed := list_node(repo.blob("log", dictionary.id)))[0].tag == NODE:
            dictionary = listed[0]
        a, b, _, d = (repo.read(link) for link in listed[:4])
        extra = b"bytes that an edit put in"
        extras = number(1) + repo.fingerprint("data", extra)
        # Every way to give a chunk, a start and a length.
        edited = a[:10] + extra[:5] + a[15:] + b[3:23] + d + extra[1:8]
        opcodes = bytes([1 | 4, 3 | 4, 1 | 8 | 16, 2, 4 | 16, 3])
        columns = b"".join(map(string, [opcodes, bytes([6, 3, 7]), bytes([10, 20]), bytes([5, 7])]))
        patch = b"\2" + dictionary.id + repo.fingerprint("data", edited) + extras + columns
        columns = b"".join(map(string, [b"\3", b"\4", b"", b"\6"]))
        bare = b"\1" + repo.fingerprint("data", extra[2:8]) + extras + columns

        def link(tag: int, size: int, blob: bytes) -> bytes:
            return bytes([tag]) + number(size) + repo.fingerprint("log", blob)

        def root(blob: bytes) -> bytes:
            return bytes([len(blob), CHUNK]) + repo.fingerprint("log", blob)

        tree = string(b"bare") + b"\0" + link(NODE, 6, bare)
        tree += string(b"edited") + b"\1" + link(NODE, len(edited), patch) + link(NODE, len(edited), b"?")
        owner = number(0o700) + number(os.getuid()) + number(os.getgid())
        attrs = b"\1" + bytes(5) + owner + bytes(6)
        top = b"\x11" + bytes(5) + owner + link(CHUNK, len(attrs), attrs)
        write_container(repo, "data", [extra])
        write_container(repo, "log", [patch, bare, tree, attrs, top])
        file = repo.root / "snapshots" / ("ab" * 20)
        file.write_bytes(seal(repo, file, 0, bytes(5) + b"\1\1/\0" + root(tree) + root(top) + bytes(6)))

        expected = {b"/bare": extra[2:8], b"/edited": edited}
        repo, target = Repository(repo.root), self.home / "restored"
        self.assertEqual({e.path: repo.read(e.link) for e in repo.walk(repo.snapshots[0])}, expected)
        self.dedup("restore", file.name, "--target", target)
        self.assertEqual({b"/" + f.name.encode(): f.read_bytes() for f in target.iterdir()}, expected)


class Format1(Format2):
    format = 1


class Additions(Harness):
    """What only format 2 has."""

    def back_up_again(self, root: Path, *options: str) -> Repository:
        self.dedup("backup", self.source, "--host", "höst", *options)
        return Repository(root)

    def test_a_migrated_repository_holds_both_kinds_of_record(self) -> None:
        self.format = 1
        root = self.back_up("plain").root
        self.dedup("migrate")
        (self.source / "new").write_bytes(random.Random(2).randbytes(50_000))
        repo = self.back_up_again(root)
        old, new = repo.snapshots
        self.assertEqual((repo.config["format"], old.format, new.format), (2, 1, 2))
        self.assertEqual(new.predecessor, old.id)
        self.assert_holds_source(repo)

    def test_a_container_is_read_in_any_section(self) -> None:
        repo = self.back_up("plain")
        for folder, section in (("data", "000007"), ("log", "1234567")):
            file = repo.files(folder)[0]
            (repo.root / folder / section).mkdir()
            file.rename(repo.root / folder / section / file.name)
        self.assert_holds_source(Repository(repo.root))

    def test_sources_rules_and_names_are_recorded(self) -> None:
        root = self.back_up("plain").root
        # Enough for the record to be compressed.
        rules = [f"*.unused-{index}" for index in range(100)]
        options = ["--as-path", "/elsewhere", "--exclude-caches", *(f"--exclude={rule}" for rule in rules)]
        repo = self.back_up_again(root, *options)
        first, second = repo.snapshots
        self.assertEqual(repo.whole(root / "snapshots" / second.id)[0], 254)
        self.assertEqual((first.in_place, first.renamed_from, first.incomplete), (True, None, False))
        self.assertEqual((second.in_place, second.renamed_from), (False, bytes(self.source)))
        self.assertEqual(second.exclusions, Exclusions(rules, True, False, False, [], None, [], False))
        uids = {entry.attrs.uid for entry in repo.walk(first)} | {os.stat("/").st_uid}
        gids = {entry.attrs.gid for entry in repo.walk(first)} | {os.stat("/").st_gid}
        self.assertEqual(first.users, {u.pw_uid: u.pw_name for u in pwd.getpwall()[::-1] if u.pw_uid in uids})
        self.assertEqual(
            first.groups, {g.gr_gid: g.gr_name for g in grp.getgrall()[::-1] if g.gr_gid in gids}
        )

    def test_what_a_size_limit_leaves_out_is_listed_as_far_as_there_is_room(self) -> None:
        root = self.back_up("plain").root
        for index in range(10_001):
            (self.source / "empty" / str(index)).write_bytes(b"x")
        rules = self.back_up_again(root, "--exclude-larger-than=0", "--allow-empty").snapshots[-1].exclusions
        assert rules is not None
        self.assertEqual((rules.larger_than, len(rules.left_out), rules.more_left_out), (0, 10_000, True))
        self.assertTrue(all(os.path.getsize(path) > 0 for path in rules.left_out))

    def test_both_readers_agree_that_stamped_labels_only_add(self) -> None:
        repo = self.back_up("plain")
        self.dedup("tag", "latest", "--pin")
        before = repo.label_files()
        self.dedup("tag", "latest", "--unpin", "--remove=one", "--add=two")
        (file,) = set(repo.label_files()) - set(before)
        (repo.root / "arrivals").mkdir()
        (repo.root / "arrivals" / f"{time.time_ns():020}-snapshots-{file.name}").touch()
        (snapshot,) = Repository(repo.root).snapshots
        listed = json.loads(subprocess.check_output([BINARY, "snapshots", "--json"], env=self.env))
        self.assertEqual(snapshot.tags, ["one", "two"])
        self.assertEqual((snapshot.tags, snapshot.pinned), (listed["tags"], listed["pinned"]))

    def test_parity_of_several_columns_is_the_code_on_the_page(self) -> None:
        repo = self.back_up("plain", "--parity=10%")
        group = read_group(repo, *repo.files("parity"))
        self.assertGreater(group.width, 1)
        # The code treats every 64 bytes apart, so the start of the last column stands for the rest.
        data, recovery = ([row[-4096:][:64] for row in rows] for rows in (group.data, group.recovery))
        self.assertEqual(recovery_rows(data, len(recovery)), recovery)

    def test_removals_are_recorded_and_a_loss_shows(self) -> None:
        root = self.back_up("plain").root
        self.back_up_again(root)
        first, second, third = self.back_up_again(root).snapshots
        self.dedup("forget", second.id)
        self.dedup("rewrite", "--snapshot", third.id, "--exclude", "symlink")
        repo = Repository(root)
        expected = {
            second.id: Removal(first.id, None, False),
            third.id: Removal(second.id, repo.snapshots[-1].id, False),
        }
        self.assertEqual((repo.removals(), repo.lost_snapshots()), (expected, set()))
        self.dedup("prune")
        (root / "snapshots" / first.id).unlink()
        self.assertEqual(Repository(root).lost_snapshots(), {first.id})
        self.dedup("repair", "--accept-missing")
        self.assertTrue(Repository(root).removals()[first.id].lost)

    def test_both_readers_agree_on_labels_written_from_the_page(self) -> None:
        repo = self.back_up("plain")
        (first,) = repo.snapshots
        tag, pinned = number(64), number(65) + string(b"")
        for generation, fields in (
            (1, tag + string(b"outdated")),
            (2, tag + string(b"a") + pinned),
            (2, tag + string(b"b")),
        ):
            file = repo.root / "snapshots" / f"{first.id}-{generation:016x}{os.urandom(12).hex()}"
            file.write_bytes(seal(repo, file, 0, fields))
        self.back_up_again(repo.root)
        labelled = Repository(repo.root).snapshots[0]
        self.assertEqual((labelled.tags, labelled.pinned), (["a", "b"], True))

        self.dedup("forget", "--keep-last", "1")
        self.dedup("rewrite", "--exclude", "symlink")
        rewritten, _ = Repository(repo.root).snapshots
        self.assertNotEqual(rewritten.id, first.id)
        self.assertEqual((rewritten.tags, rewritten.pinned), (["a", "b"], True))


def ledger(seed: str, night: int) -> bytes:
    rows = (blake3(f"{seed}{row}".encode()).hexdigest(8) for row in range(1200))
    rows = (f"audited night{night}" if row % 100 == 50 else text for row, text in enumerate(rows))
    return "".join(f"{row} {text}\n" for row, text in enumerate(rows)).encode()


def frozen_files(night: int) -> dict[bytes, bytes]:
    """The regular files that tests/cli/frozen/mod.rs backed up."""
    return {
        b"/data/books/ledger": ledger("file", night),
        "/data/caf\xe9".encode(): b"\xff\xfe" + "wide ".encode("utf-16-le"),
        b"/data/empty": b"",
        b"/data/script": b"echo unchanged\n",
        b"/data/sparse": bytes(1 << 20) + b"after a hole",
        b"/data/twin": b"echo unchanged\n",
        b"/dump": ledger("dump", night),
    }


class Frozen(unittest.TestCase):
    repos: dict[str, Repository]

    @classmethod
    def setUpClass(cls) -> None:
        roots = filter(Path.is_dir, FROZEN.iterdir())
        cls.repos = {root.name: Repository(root, "frozen", FROZEN / "key") for root in roots}
        assert len(cls.repos) >= 5, "frozen repositories are missing"

    def test_settings_and_snapshots_are_those_that_were_frozen(self) -> None:
        for name, repo in self.repos.items():
            with self.subTest(name):
                secret, *settings = name.split("-")
                self.assertEqual(repo.config["encrypted"], secret != "plain")
                stored = [repo.config[key].split(":")[0] for key in ("chunker", "hash", "compression")]
                self.assertEqual(stored, settings)
                self.assertEqual(
                    [(s.time_ns, s.host, s.tags, s.paths, s.files, s.original) for s in repo.snapshots],
                    [
                        (seconds * 10**9, "frozen", [f"night{night}"], [path], files, None)
                        for night, seconds in ((1, 1767232800), (2, 1767319200))
                        for path, files in ((b"/data", 7), (b"/dump", 1))
                    ],
                )

    def test_added_bytes_count_containers_and_signatures(self) -> None:
        for name, repo in self.repos.items():
            files = [file for folder in ("data", "log", "signatures") for file in repo.files(folder)]
            stored = sum(file.stat().st_size for file in files)
            self.assertEqual(sum(snapshot.added_bytes for snapshot in repo.snapshots), stored, name)

    def test_files_and_attributes_are_those_that_were_frozen(self) -> None:
        for (name, repo), night in itertools.product(self.repos.items(), (1, 2)):
            with self.subTest(name, night=night):
                own = [snapshot for snapshot in repo.snapshots if snapshot.tags == [f"night{night}"]]
                entries = {entry.path: entry for snapshot in own for entry in repo.walk(snapshot)}
                files = {path: entry.link for path, entry in entries.items() if entry.kind == "file"}
                self.assertTrue(
                    {path: repo.read(link) for path, link in files.items()} == frozen_files(night)
                )
                self.assertEqual(sum(s.size for s in own), sum(link.size for link in files.values()))
                self.assertEqual(entries[b"/data/link"].target, b"books/ledger")
                script, twin = entries[b"/data/script"].attrs, entries[b"/data/twin"].attrs
                self.assertEqual((script, script.mode), (twin, 0o750))
                self.assertIsNotNone(script.volume)
                times = {entry.attrs.mtime_ns for path, entry in entries.items() if path != b"/dump"}
                self.assertEqual(times, {(10**9 + night) * 10**9 + 123_456_789})
                for path in (b"/data/books/ledger", b"/dump"):
                    self.assertEqual(2 in node_kinds(repo, files[path]), night == 2, "a patch")

    def test_signatures_are_hashes_of_the_windows_that_they_name(self) -> None:
        for name, repo in self.repos.items():
            with self.subTest(name):
                for file, snapshot in zip(repo.files("signatures"), repo.snapshots[1::2], strict=True):
                    self.assertLess(abs(int(file.name[:16], 16) - snapshot.started_ns), 60 * 10**9)
                    (dump,), signatures = repo.walk(snapshot), list(repo.signatures(file))
                    self.assertEqual([signature.recipe for signature in signatures], [dump.link] * 4)
                    for signature in signatures:
                        self.assertEqual(signature.value, repo.sign(repo.read(dump.link), signature.offset))

    def test_the_index_has_a_record_of_every_chunk_file_and_tree(self) -> None:
        for name, repo in self.repos.items():
            with self.subTest(name):
                index = repo.index()
                self.assertEqual(index.generation, len(repo.snapshots) - 1)
                self.assertEqual(index.containers, [file.name for file in repo.files("data")])
                self.assertEqual(index.snapshots, [file.name for file in repo.files("snapshots")])
                entries = [entry for snapshot in repo.snapshots for entry in repo.walk(snapshot)]
                files = {entry.link.id for entry in entries if entry.kind == "file" and entry.link.id}
                trees = {entry.link.id for entry in entries if entry.kind == "dir"}
                trees |= {snapshot.tree.id for snapshot in repo.snapshots}
                self.assertEqual(index.contents, len(files))

                documents, stores = [0, 0], [b"", b""]
                for segment in index.segments:
                    meta = json.loads(segment.files["meta.json"])
                    fields = [field["name"] for field in meta["schema"]]
                    self.assertEqual(fields, ["terms", "minus", "links", "catalogue", "record"])
                    (only,) = meta["segments"]
                    self.assertEqual(only["max_doc"], segment.documents)
                    documents[segment.kind] += segment.documents
                    stores[segment.kind] += segment.files[only["segment_id"].replace("-", "") + ".store"]
                self.assertEqual(documents, [len(repo.blobs["data"]), len(files) + len(trees)])
                for kind, ids in enumerate((repo.blobs["data"], files, trees)):
                    for own in ids:
                        self.assertIn(bytes([kind]) + own[:12], stores[kind > 0])

    def test_damage_to_signatures_and_the_index_is_noticed(self) -> None:
        for name, folder in itertools.product(("key", "plain"), ("signatures", "index", "terms")):
            with self.subTest(name, folder=folder), tempfile.TemporaryDirectory() as home:
                root = shutil.copytree(FROZEN / f"{name}-gear-blake3-zstd", Path(home) / "repo")
                repo = Repository(root, key_file=FROZEN / "key")
                file = repo.files(folder)[0]
                data = file.read_bytes()
                file.write_bytes(data[:9] + bytes([data[9] ^ 1]) + data[10:])
                with self.assertRaisesRegex(FormatError, "verification"):
                    list(repo.signatures(file) if folder == "signatures" else repo.index())


class FrozenFormat2(unittest.TestCase):
    """What freeze.py made."""

    repos: dict[str, Repository]

    @classmethod
    def setUpClass(cls) -> None:
        names = ("key-new", "plain-new", "key-migrated", "plain-migrated")
        cls.repos = {
            name: Repository(FROZEN.parent / "format-2" / name, None, FROZEN / "key") for name in names
        }

    def test_every_file_is_as_it_was_frozen(self) -> None:
        albums = [{f"/album/{name}".encode(): data for name, data in album(day).items()} for day in (1, 2)]
        for name, repo in self.repos.items():
            with self.subTest(name):
                self.assertEqual((repo.config["format"], repo.config["encrypted"]), (2, "key" in name))
                *old, first, second, stream, imported = repo.snapshots
                found = [contents(repo, snapshot) for snapshot in (first, second, stream, imported)]
                self.assertTrue(found == [*albums, {b"/stream": STREAM}, {b"/imported": IMPORTED}])
                self.assertEqual([snapshot.format for snapshot in old], [1] * 4 * ("migrated" in name))
                for night, (folder, dump) in enumerate(zip(old[::2], old[1::2], strict=True), 1):
                    self.assertTrue(contents(repo, folder) | contents(repo, dump) == frozen_files(night))

                bundle, edited = (
                    entry.link
                    for own in (first, second)
                    for entry in repo.walk(own)
                    if b"photo" in entry.path
                )
                self.assertEqual(bundle.tag, CHUNK)
                self.assertTrue({1, 2} & set(node_kinds(repo, edited)), "a patch")

    def test_records_labels_and_removals_are_as_they_were_frozen(self) -> None:
        left_out = [b"/album/large", b"/album/thumbs"]
        rules = Exclusions(["*.tmp"], False, False, False, [".skip"], 100_000, left_out, False)
        for name, repo in self.repos.items():
            with self.subTest(name):
                first, second, stream, imported = own = repo.snapshots[-4:]
                self.assertEqual(
                    [(s.format, s.host, s.tags, s.pinned, s.renamed_from, s.stream) for s in own],
                    [
                        (2, "studio", ["day1", "kept"], True, b"/srv/album", False),
                        (2, "studio", ["day2"], False, b"/srv/album", False),
                        (2, "studio", ["day3"], False, None, True),
                        (2, "studio", ["day5"], False, None, False),
                    ],
                )
                self.assertEqual(
                    (first.exclusions, second.exclusions), (rules, rules._replace(rewritten=True))
                )
                self.assertEqual([(s.users, s.groups) for s in own], [({0: "frozen"}, {0: "frozen"})] * 4)
                self.assertEqual((imported.exclusions, imported.original), (None, None))
                self.assertEqual((second.predecessor, stream.predecessor), (first.id, second.id))
                removals = repo.removals()
                self.assertEqual(
                    removals.pop((second.original or b"").hex()), Removal(first.id, second.id, False)
                )
                self.assertEqual(list(removals.values()), [Removal(stream.id, None, False)])
                self.assertEqual(repo.lost_snapshots(), set())

    def test_each_volume_of_the_catalogue_describes_its_sections(self) -> None:
        for name, repo in self.repos.items():
            self.assertTrue(repo.files("catalogue"), name)
            for volume in map(repo.volume, repo.files("catalogue")):
                sections = {f"{section:06}" for section in volume.sections}
                sections |= {"data", "log"} if 0 in volume.sections else set()
                files = [
                    file for file in repo.files("data") + repo.files("log") if file.parent.name in sections
                ]
                self.assertEqual(volume.containers, {file: file.stat().st_size for file in files})
                rows = [
                    (blob[0][:8], file, n) for file in files for n, blob in enumerate(repo.container(file))
                ]
                self.assertEqual(volume.entries, sorted(rows))

    def test_parity_covers_everything_and_is_the_code_on_the_page(self) -> None:
        for repo in (self.repos["key-new"], self.repos["plain-migrated"]):
            groups = [read_group(repo, file) for file in repo.files("parity")]
            covered = [container for group in groups for container in group.containers]
            self.assertCountEqual(covered, repo.files("data") + repo.files("log"))
            for group in groups:
                self.assertTrue(recovery_rows(group.data, len(group.recovery)) == group.recovery)
            for file in (
                repo.files("snapshots") + repo.label_files() + repo.files("removed") + repo.files("keys")
            ):
                self.assertEqual(read_mirror(repo, file), file.read_bytes())

    def test_the_index_has_its_version_and_every_snapshot(self) -> None:
        versions = {"key-new": 5, "plain-new": 4, "key-migrated": 5, "plain-migrated": 2}
        for name, repo in self.repos.items():
            index = repo.index()
            self.assertEqual((index.version, index.extractor is not None), (versions[name], "key" in name))
            self.assertEqual(index.containers, [file.name for file in repo.files("data")])
            self.assertEqual(index.snapshots, [file.name for file in repo.files("snapshots")])


def contents(repo: Repository, snapshot: Snapshot) -> dict[bytes, bytes]:
    return {entry.path: repo.read(entry.link) for entry in repo.walk(snapshot) if entry.kind == "file"}


def node_kinds(repo: Repository, link: Link) -> Iterator[int]:
    if link.tag == NODE:
        node = repo.blob("log", link.id)
        yield node[0]
        for child in list_node(node) if node[0] == 0 else []:
            yield from node_kinds(repo, child)


def seal(repo: Repository, file: Path, part: int, data: bytes) -> bytes:
    return data + blake3(data + part.to_bytes(8, "little"), key=repo.file_key(file)).digest(16)


def write_container(repo: Repository, folder: str, blobs: list[bytes]) -> None:
    file = repo.root / folder / os.urandom(20).hex()
    lengths = b"".join(number(len(blob) * 2) for blob in blobs)
    sealed = seal(repo, file, 0, number(len(blobs)) + lengths + b"\0" + b"".join(blobs))
    region = (len(sealed) + 4).to_bytes(4, "little") + sealed
    rows = b"".join(repo.fingerprint(folder, blob) + number(len(blob) * 2) + blob[-1:] for blob in blobs)
    table = seal(repo, file, TABLE_PART, number(1) + number(len(region)) + number(len(blobs)) + rows)
    file.write_bytes(region + table + len(table).to_bytes(4, "little"))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    BINARY = Path(sys.argv.pop(1)).resolve()
    unittest.main()
