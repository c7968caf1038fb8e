"""A reader of dedup repositories that follows docs/format.md and shares no code with dedup."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import lz4.block
import xxhash
import zstandard
from argon2.low_level import Type, hash_secret_raw
from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

HOLE, CHUNK, NODE = range(3)
KINDS = ["file", "file", "dir", "symlink", "fifo", "socket", "char", "block"]
TABLE_PART = 2**64 - 1
INDEX_PART, INDEX_BLOCK = 8 << 20, 32 << 10
WINDOW = 512
COMPRESSED, NUMBERED = 254, 255
ID = "[0-9a-f]{40}"


class FormatError(Exception):
    """The repository is damaged, or is not what the format allows."""


def require(condition: object, problem: str) -> None:
    if not condition:
        raise FormatError(problem)


class Link(NamedTuple):
    tag: int = HOLE
    size: int = 0
    id: bytes = b""


def unzigzag(value: int) -> int:
    return (value >> 1) ^ -(value & 1)


class Input:
    """The page's notation, and the snapshot's bincode."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def __bool__(self) -> bool:
        return self.at < len(self.data)

    def take(self, size: int) -> bytes:
        self.at += size
        require(self.at <= len(self.data), "a record is cut short")
        return self.data[self.at - size : self.at]

    def byte(self) -> int:
        return self.take(1)[0]

    def little(self, size: int) -> int:
        return int.from_bytes(self.take(size), "little")

    def number(self) -> int:
        value = 0
        for shift in range(0, 64, 7):
            byte = self.byte()
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise FormatError("a number is too long")

    def signed(self) -> int:
        return unzigzag(self.number())

    def string(self) -> bytes:
        return self.take(self.number())

    def link(self) -> Link:
        tag, size = self.byte(), self.number()
        require(tag <= NODE, "unknown link")
        return Link(tag, size, self.take(20 if tag else 0))

    def instant(self) -> int:
        return self.signed() * 10**9 + self.number()

    def rest(self) -> bytes:
        return self.take(len(self.data) - self.at)

    def integer(self) -> int:
        first = self.byte()
        return first if first < 251 else int.from_bytes(self.take(2 << (first - 251)), "little")

    def counted(self) -> bytes:
        return self.take(self.integer())

    def ids(self) -> list[str]:
        return [self.take(20).hex() for _ in range(self.integer())]

    def time(self) -> int:
        return unzigzag(self.integer()) * 10**9 + self.integer()

    def root(self) -> Link:
        size, tag = self.integer(), self.integer()
        return Link(tag, size, self.take(20 if tag else 0))


@dataclass
class Attrs:
    mode: int
    uid: int
    gid: int
    mtime_ns: int
    ctime_ns: int
    inode: int
    xattrs: dict[bytes, bytes]
    volume: int | None
    children: Link


@dataclass
class Entry:
    path: bytes
    kind: str
    attrs: Attrs
    link: Link
    target: bytes = b""
    device: tuple[int, int] = (0, 0)


class Fields:
    """A record of numbered fields."""

    def __init__(self, data: bytes) -> None:
        record = Input(data)
        self.values: dict[int, list[bytes]] = {}
        while record:
            self.values.setdefault(record.number(), []).append(record.string())

    def each(self, field: int) -> list[bytes]:
        return self.values.get(field, [])

    def texts(self, field: int) -> list[str]:
        return [value.decode() for value in self.each(field)]

    def flag(self, field: int) -> bool:
        return field in self.values

    def optional(self, field: int) -> bytes | None:
        return self.values[field][-1] if field in self.values else None

    def required(self, field: int) -> Input:
        require(field in self.values, f"field {field} is missing")
        return Input(self.values[field][-1])

    def number(self, field: int) -> int:
        return self.required(field).number() if field in self.values else 0

    def file_id(self, field: int) -> str | None:
        return self.required(field).take(20).hex() if field in self.values else None

    def names(self, field: int) -> dict[int, str]:
        return {value.number(): value.rest().decode() for value in map(Input, self.each(field))}


class Exclusions(NamedTuple):
    rules: list[str]
    caches: bool
    one_file_system: bool
    rewritten: bool
    markers: list[str]
    larger_than: int | None
    left_out: list[bytes]
    more_left_out: bool


class Snapshot:
    def __init__(self, name: str, data: bytes) -> None:
        self.id = name
        self.format = 2 if data[0] in (COMPRESSED, NUMBERED) else 1
        fields = Fields(b"")
        if self.format == 1:
            self.read_format_1(Input(data))
        else:
            fields = Fields(data[1:] if data[0] == NUMBERED else expand(Input(data[1:])))
            self.read_format_2(fields)
        self.predecessor = fields.file_id(13)
        self.incomplete = fields.flag(14) or self.error_count > 0
        self.in_place, self.renamed_from, self.stream = fields.flag(15), fields.optional(16), fields.flag(17)
        exclusions = Exclusions(
            rules=fields.texts(19),
            caches=fields.flag(20),
            one_file_system=fields.flag(21),
            rewritten=fields.flag(22),
            markers=fields.texts(25),
            larger_than=fields.number(26) if fields.flag(26) else None,
            left_out=fields.each(27),
            more_left_out=fields.flag(28),
        )
        self.exclusions = exclusions if fields.flag(18) else None
        self.users, self.groups = fields.names(23), fields.names(24)
        self.pinned = fields.flag(65)

    def read_format_1(self, record: Input) -> None:
        self.time_ns, self.started_ns = record.time(), record.time()
        self.host = record.counted().decode()
        self.paths = [record.counted() for _ in range(record.integer())]
        self.tags = [record.counted().decode() for _ in range(record.integer())]
        self.tree, self.attrs = record.root(), record.root()
        self.files, self.size, self.added_bytes, self.error_count = (record.integer() for _ in range(4))
        self.problems = [(record.counted(), record.counted().decode()) for _ in range(record.integer())]
        self.original = record.take(20) if record.byte() else None
        require(not record, "a snapshot is too long")

    def read_format_2(self, fields: Fields) -> None:
        self.time_ns = fields.required(1).instant()
        self.started_ns = fields.required(2).instant() if fields.flag(2) else self.time_ns
        self.host = (fields.optional(3) or b"").decode()
        self.paths, self.tags = fields.each(4), fields.texts(64)
        self.tree, self.attrs = fields.required(5).link(), fields.required(6).link()
        self.files, self.size, self.added_bytes, self.error_count = map(fields.number, (7, 8, 9, 10))
        self.problems = [(value.string(), value.string().decode()) for value in map(Input, fields.each(11))]
        self.original = fields.optional(12)


def expand(record: Input) -> bytes:
    size, packed = record.number(), record.rest()
    require(size <= 64 * len(packed), "a snapshot expands too far")
    return decompress(packed, size)


class Removal(NamedTuple):
    predecessor: str | None
    replacement: str | None
    lost: bool


class Signature(NamedTuple):
    recipe: Link
    value: int
    offset: int


class Volume(NamedTuple):
    sections: range
    containers: dict[Path, int]
    """The size of each."""
    entries: list[tuple[bytes, Path, int]]
    """The start of a fingerprint, a container, and a row of its table."""


class Segment(NamedTuple):
    kind: int
    documents: int
    files: dict[str, bytes]


class Index(NamedTuple):
    generation: int
    version: int
    extractor: int | None
    segments: list[Segment]
    containers: list[str]
    snapshots: list[str]
    contents: int


def attribute_list(data: bytes) -> Iterator[Attrs]:
    records, numbers = Input(data), [0] * 5
    mode = uid = gid = 0
    while records:
        flags = records.byte()
        require(flags < 32, "unknown attribute flag")
        numbers = [(old + records.signed() + 2**63) % 2**64 - 2**63 for old in numbers]
        if flags & 1:
            mode, uid, gid = records.number(), records.number(), records.number()
        xattrs = {records.string(): records.string() for _ in range(records.number() if flags & 2 else 0)}
        volume = records.number() if flags & 4 else None
        children = records.link() if flags & 16 else Link()
        mtime, ctime = numbers[0] * 10**9 + numbers[1], numbers[2] * 10**9 + numbers[3]
        yield Attrs(mode, uid, gid, mtime, ctime, numbers[4] % 2**64, xattrs, volume, children)


def list_node(node: bytes) -> list[Link]:
    rest, links = Input(node), []
    require(rest.byte() == 0, "a node is no list")
    while rest:
        links.append(rest.link())
    return links


def decrypt(key: bytes, part: int, sealed: bytes) -> bytes:
    try:
        return AESGCM(key).decrypt(part.to_bytes(12, "little"), sealed, None)
    except InvalidTag:
        raise FormatError("a part fails verification") from None


def decompress(packed: bytes, size: int) -> bytes:
    if packed[0] == 1:
        return zstandard.decompress(packed[1:], max_output_size=size)
    if packed[0] == 2:
        return bytes(lz4.block.decompress(packed[1:], uncompressed_size=size))
    require(packed[0] == 0, "unknown compression")
    return packed[1:]


class Repository:
    """Holds every blob in memory, so it suits small repositories."""

    def __init__(self, root: Path, password: str | None = None, key_file: Path | None = None) -> None:
        self.root = root
        try:
            self.configure("config", password, key_file)
        except (FormatError, OSError, ValueError, KeyError):
            self.configure("config.copy", password, key_file)
        self.snapshots = [Snapshot(file.name, self.whole(file)) for file in self.files("snapshots")]
        self.snapshots.sort(key=lambda snapshot: (snapshot.time_ns, snapshot.started_ns, snapshot.id))
        for snapshot in self.snapshots:
            self.apply_labels(snapshot)
        self.methods: set[int] = set()
        self.blobs = {
            folder: dict(blob for file in self.files(folder) for blob in self.container(file))
            for folder in ("data", "log")
        }

    def files(self, folder: str) -> list[Path]:
        """Those of `data` and `log` include the sections."""
        places = [self.root / folder]
        if self.config["format"] == 2 and folder in ("data", "log"):
            places += [place for place in places[0].glob("*") if re.fullmatch("[0-9]{6,}", place.name)]
        listed = [file for place in places for file in place.glob("*") if re.fullmatch(ID, file.name)]
        return sorted(listed, key=lambda file: file.name)

    def folder_of(self, file: Path) -> str:
        return file.relative_to(self.root).parts[0]

    def label_files(self, snapshot: str = ID) -> list[Path]:
        listed = (self.root / "snapshots").glob("*")
        return [file for file in listed if re.fullmatch(f"{snapshot}-{ID}", file.name)]

    def apply_labels(self, snapshot: Snapshot) -> None:
        generations = {file: int(file.name[41:57], 16) for file in self.label_files(snapshot.id)}
        stamped = {file for file in generations if self.has_stamp(file)}
        newest = max((generations[file] for file in generations if file not in stamped), default=0)
        if newest:
            snapshot.tags, snapshot.pinned = [], False
        for file in generations:
            if generations[file] >= newest:
                record = Fields(self.whole(file))
                snapshot.tags = sorted({*snapshot.tags, *record.texts(64)})
                snapshot.pinned |= record.flag(65)

    def has_stamp(self, file: Path) -> bool:
        return any((self.root / "arrivals").glob(f"{'[0-9]' * 20}-{self.folder_of(file)}-{file.name}"))

    def removals(self) -> dict[str, Removal]:
        removals = {}
        for file in self.files("removed"):
            records = Input(self.whole(file))
            while records:
                fields = Fields(records.string())
                snapshot = fields.required(1).take(20).hex()
                if snapshot == "00" * 20:
                    continue
                removals[snapshot] = Removal(fields.file_id(3), fields.file_id(4), fields.flag(5))
        return removals

    def lost_snapshots(self) -> set[str]:
        removals = self.removals()
        named = [snapshot.predecessor for snapshot in self.snapshots]
        named += [file.name[:40] for file in self.label_files()]
        for removal in removals.values():
            named += [removal.predecessor, removal.replacement]
        return {name for name in named if name} - {snapshot.id for snapshot in self.snapshots} - set(removals)

    def configure(self, name: str, password: str | None, key_file: Path | None) -> None:
        line, authenticator, _ = (self.root / name).read_bytes().split(b"\n")
        self.config = json.loads(line)
        require(self.config["format"] in (1, 2) and not self.config["features"], "unknown format or feature")
        own_id = bytes.fromhex(self.config["id"])
        if self.config["encrypted"]:
            self.master = self.unlock(own_id, password, key_file)
        else:
            self.master = blake3(own_id, derive_key_context="dedup 1 public master key").digest()
        require(self.derive(b"config", line).hex().encode() == authenticator, "config fails verification")

    def unlock(self, own_id: bytes, password: str | None, key_file: Path | None) -> bytes:
        for file in self.files("keys"):
            record, salt = json.loads(file.read_bytes()), own_id + bytes.fromhex(file.name)
            if record["method"] == "none" and key_file:
                secret = bytes.fromhex(key_file.read_text().strip().removeprefix("dedup-key-1:"))
                key = blake3(salt, key=secret).digest()
            elif record["method"] == "argon2id" and password is not None:
                secret = unicodedata.normalize("NFC", password).encode()
                passes, memory, lanes = record["passes"], record["memory_kib"], record["lanes"]
                key = hash_secret_raw(secret, salt, passes, memory, lanes, 32, Type.ID, 0x13)
            else:
                continue
            try:
                return decrypt(key, 0, bytes.fromhex(record["sealed"]))
            except FormatError:
                continue
        raise FormatError("the secret opens no key record")

    def derive(self, purpose: bytes, subject: bytes = b"") -> bytes:
        return blake3(purpose + b"\0" + subject, key=self.master).digest()

    def file_key(self, file: Path) -> bytes:
        folder = self.folder_of(file)
        name = f"{folder}/{file.name}" if folder in ("data", "log") else str(file.relative_to(self.root))
        return self.derive(b"file", name.encode())

    def unseal(self, file: Path, part: int, sealed: bytes) -> bytes:
        key = self.file_key(file)
        if self.config["encrypted"]:
            return decrypt(key, part, sealed)
        checksum = blake3(sealed[:-16] + part.to_bytes(8, "little"), key=key).digest(16)
        require(checksum == sealed[-16:], "a part fails verification")
        return sealed[:-16]

    def whole(self, file: Path) -> bytes:
        return self.unseal(file, 0, file.read_bytes())

    def fingerprint(self, folder: str, blob: bytes) -> bytes:
        key = self.derive(b"content" if folder == "data" else b"log")
        if self.config["hash"] == "sha1":
            return hashlib.sha1(key + blob).digest()
        return blake3(blob, key=key).digest(20)

    def container(self, file: Path) -> Iterator[tuple[bytes, bytes]]:
        data = file.read_bytes()
        start = len(data) - 4 - int.from_bytes(data[-4:], "little")
        table, regions = Input(self.unseal(file, TABLE_PART, data[start:-4])), Input(data[:start])
        for number in range(table.number()):
            stored = regions.take(table.number())
            require(int.from_bytes(stored[:4], "little") == len(stored), "a region misstates its length")
            region = Input(self.unseal(file, number, stored[4:]))
            lengths = [region.number() >> 1 for _ in range(region.number())]
            packed = region.data[region.at :]
            rows = [(table.take(20), table.number() >> 1, table.byte()) for _ in range(table.number())]
            require(lengths == [size for _, size, _ in rows], "a region and the table disagree")
            raw = Input(decompress(packed, sum(lengths)))
            self.methods.add(packed[0])
            for name, size, last in rows:
                blob = raw.take(size)
                require(
                    self.fingerprint(self.folder_of(file), blob) == name and blob[-1] == last, "wrong blob"
                )
                yield name, blob
            require(not raw, "a region is too long")
        require(not table and not regions, "a container is too long")

    def blob(self, folder: str, name: bytes) -> bytes:
        require(name in self.blobs[folder], f"blob {name.hex()} is missing")
        return self.blobs[folder][name]

    def read(self, link: Link, folder: str = "data") -> bytes:
        """The bytes of a file, or with `folder` as "log", of a tree or an attribute list."""
        if link.tag == HOLE:
            data = bytes(link.size)
        elif link.tag == CHUNK:
            data = self.blob(folder, link.id)
        elif (node := self.blob("log", link.id))[0] == 0:
            data = b"".join(self.read(child, folder) for child in list_node(node))
        else:
            data = self.patch(Input(node))
        require(len(data) == link.size, "a link has the wrong size")
        return data

    def patch(self, node: Input) -> bytes:
        kind = node.byte()
        require(kind in (1, 2), "unknown node")
        listed = list_node(self.blob("log", node.take(20))) if kind == 2 else []
        fingerprint = node.take(20)
        chunks = [link.id for link in listed] + [node.take(20) for _ in range(node.number())]
        opcodes = node.string()
        places, listed_lengths, extra_lengths = (Input(node.string()) for _ in range(3))
        output, end, seen = bytearray(), [0] * len(chunks), [0] * len(chunks)
        last_listed, last_extra = 0, len(listed)
        for opcode in opcodes:
            which, where, to_end = opcode & 3, opcode >> 2 & 3, opcode >> 4
            require(where < 3 and to_end < 2, "unknown opcode")
            c = (last_listed, last_listed + 1, last_extra)[which - 1] if which else places.number()
            start = end[c] + ((0, len(output) - seen[c])[where - 1] if where else places.signed())
            if c < len(listed):
                last_listed, length = c, listed[c].size - start if to_end else listed_lengths.number()
            else:
                last_extra, length = c, extra_lengths.number()
            output += self.blob("data", chunks[c])[start : start + length]
            end[c], seen[c] = start + length, len(output)
        require(not (node or places or listed_lengths or extra_lengths), "a patch is too long")
        require(self.fingerprint("data", bytes(output)) == fingerprint, "a patch fails verification")
        return bytes(output)

    def walk(self, snapshot: Snapshot) -> Iterator[Entry]:
        """Every entry below `/`, parents first."""
        (root,) = attribute_list(self.read(snapshot.attrs, "log"))
        return self.below(Entry(b"", "dir", root, snapshot.tree))

    def below(self, parent: Entry) -> Iterator[Entry]:
        tree, previous = Input(self.read(parent.link, "log")), b""
        for attrs in attribute_list(self.read(parent.attrs.children, "log")):
            name, tag = tree.string(), tree.byte()
            require(name not in (b".", b"..") and b"/" not in name and 0 not in name, "unsafe name")
            require(name > previous and tag < len(KINDS), "malformed tree")
            previous = name
            entry = Entry(parent.path + b"/" + name, KINDS[tag], attrs, tree.link() if tag <= 2 else Link())
            if tag == 1:
                tree.link()
            elif tag == 3:
                entry.target = tree.string()
            elif tag >= 6:
                entry.device = (tree.number(), tree.number())
            yield entry
            if tag == 2:
                yield from self.below(entry)
        require(not tree, "a tree has more entries than attributes")

    def container_path(self, kind: int, section: int, name: bytes) -> Path:
        return self.root / ("data", "log")[kind] / (f"{section:06}" if section else "") / name.hex()

    def volume(self, file: Path) -> Volume:
        head, blocks = Input(self.whole(file)), []
        container_count, entry_count, homes, block_count = (head.number() for _ in range(4))
        for number in range(block_count):
            part, index = file.parent / "parts" / f"{file.name}-{number // 4096}", number % 4096
            blocks.append(Input(self.unseal(part, index, part.read_bytes()[index * 2048 :][:2048])))
        containers = {}
        for number in range(container_count):
            block = blocks[number // 61]
            kind, name, size, section = block.byte(), block.take(20), block.little(8), block.little(4)
            containers[self.container_path(kind, section, name)] = size
        paths, entries = list(containers), []
        for number, block in enumerate(blocks[(container_count + 60) // 61 :]):
            while block and (record := Input(block.take(16))).data != b"\xff" * 16:
                key = record.little(8)
                require(key * homes >> 64 <= number, "an entry lies before its home")
                entries.append((key.to_bytes(8, "big"), paths[record.little(4)], record.little(4)))
        require(len(entries) == entry_count, "a volume misstates its entries")
        return Volume(range(int(file.name[:8], 16), int(file.name[8:16], 16)), containers, entries)

    def signatures(self, file: Path) -> Iterator[Signature]:
        records = Input(self.whole(file))
        while records:
            recipe, offset = records.link(), 0
            for _ in range(records.number()):
                value = int.from_bytes(records.take(8), "little")
                offset += records.signed()
                yield Signature(recipe, value, offset)

    def sign(self, data: bytes, offset: int) -> int:
        seed = int.from_bytes(self.derive(b"signatures")[8:16], "little")
        return xxhash.xxh3_64_intdigest(data[offset : offset + WINDOW], seed)

    def index(self) -> Index:
        file = self.files("index")[-1]
        manifest, segments = Input(self.whole(file)), []
        version = manifest.little(4)
        require(version in (2, 3, 4, 5), "unknown version of the index")
        extractor = manifest.little(4) if version in (3, 5) else None
        for _ in range(manifest.integer()):
            kind, documents = manifest.byte(), manifest.integer()
            files = dict(self.index_file(manifest) for _ in range(manifest.integer()))
            segments.append(Segment(kind, documents, files))
        generation, containers, snapshots = int(file.name[:16], 16), manifest.ids(), manifest.ids()
        index = Index(generation, version, extractor, segments, containers, snapshots, manifest.integer())
        require(not manifest, "a manifest is too long")
        return index

    def index_file(self, manifest: Input) -> tuple[str, bytes]:
        name, length, data = manifest.counted().decode(), manifest.integer(), bytearray()
        for part in range(manifest.integer()):
            require(len(data) == part * INDEX_PART, "a part of the index has the wrong size")
            file = self.root / "terms" / manifest.take(20).hex()
            blocks = Input(file.read_bytes())
            for number in range(manifest.integer()):
                size = min(INDEX_BLOCK, length - len(data))
                block = decompress(self.unseal(file, number, blocks.take(manifest.integer())), size)
                require(len(block) == size, "a block has the wrong size")
                data += block
            require(not blocks, "a part of the index is too long")
        inline = manifest.counted()
        require(not (data and inline) and len(data or inline) == length, "a file of the index is malformed")
        return name, bytes(data or inline)
