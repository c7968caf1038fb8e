"""Reads the parity of a repository, and computes its code as docs/format.md gives it."""

from pathlib import Path
from typing import NamedTuple

import xxhash
from blake3 import blake3
from reader import Input, Repository, require

BLOCK = 4096
POLYNOMIAL, ORDER = 0x1002D, 65535
BASIS = "0001 ACCA 3C0E 163E C582 ED2E 914C 4012 6C98 10D8 6A72 B900 FDB8 FB34 FF38 991E"


class Group(NamedTuple):
    containers: list[Path]
    width: int
    data: list[bytes]
    recovery: list[bytes]


def without_hash(repo: Repository, file: Path, hashed: bytes) -> bytes:
    name = bytes(file.relative_to(repo.root))
    require(blake3(name + b"\0" + hashed[:-16]).digest(16) == hashed[-16:], "parity fails verification")
    return hashed[:-16]


def read_mirror(repo: Repository, original: Path) -> bytes:
    file = repo.root / "parity" / original.relative_to(repo.root)
    return without_hash(repo, file, file.read_bytes())


def padded(data: bytes, unit: int) -> bytes:
    return data + bytes(-len(data) % unit)


def cut(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]


def read_group(repo: Repository, file: Path) -> Group:
    """Verifies the file against its containers, all but the code."""
    stored = Input(file.read_bytes())
    hashed = stored.take(stored.little(4))
    head, containers, data = Input(without_hash(repo, file, hashed)), [], b""
    width, rows = head.number(), head.number()
    while head:
        containers.append(repo.container_path(head.byte(), head.number(), head.take(20)))
        content = containers[-1].read_bytes()
        require(len(content) == head.number(), "a container has the wrong size")
        data += padded(content, BLOCK)
    row_size = width * BLOCK
    checks = stored.take(4 * (len(data) // BLOCK + rows * width))
    recovery = stored.take(rows * row_size)
    hashes = [xxhash.xxh3_64_intdigest(block).to_bytes(8, "little") for block in cut(data + recovery, BLOCK)]
    require(checks == b"".join(each[:4] for each in hashes), "a block fails its check")
    require(stored.rest() == checks + hashed + stored.data[:4], "the two ends of a parity file differ")
    return Group(containers, width, cut(padded(data, row_size), row_size), cut(recovery, row_size))


def make_tables() -> tuple[list[int], list[int]]:
    """The element for each symbol, and the powers of 2 in the field."""
    elements, powers = [0], [1]
    for value in BASIS.split():
        elements += [element ^ int(value, 16) for element in elements]
    while len(powers) < ORDER:
        doubled = powers[-1] << 1
        powers.append(doubled ^ POLYNOMIAL if doubled >> 16 else doubled)
    return elements, powers


ELEMENTS, POWERS = make_tables()
SYMBOLS = {element: symbol for symbol, element in enumerate(ELEMENTS)}
LOGS = {power: exponent for exponent, power in enumerate(POWERS)}


def to_elements(row: bytes) -> list[int]:
    return [ELEMENTS[part[at] | part[at + 32] << 8] for part in cut(row, 64) for at in range(32)]


def to_row(elements: list[int]) -> bytes:
    symbols = b"".join(SYMBOLS[element].to_bytes(2, "little") for element in elements)
    return b"".join(part[0::2] + part[1::2] for part in cut(symbols, 64))


def recovery_rows(data: list[bytes], count: int) -> list[bytes]:
    points, rows, recovery = 1 << (count - 1).bit_length(), list(map(to_elements, data)), []
    for j in range(count):
        others, sums = ELEMENTS[:j] + ELEMENTS[j + 1 : points], [0] * len(rows[0])
        for i, row in enumerate(rows):
            log_factor = sum(LOGS[ELEMENTS[points + i] ^ t] - LOGS[ELEMENTS[j] ^ t] for t in others)
            for place, element in enumerate(row):
                if element:
                    sums[place] ^= POWERS[(LOGS[element] + log_factor) % ORDER]
        recovery.append(to_row(sums))
    return recovery
