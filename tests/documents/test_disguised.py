"""Files whose first bytes do not tell that they hold more text are opened or reported all the same."""

import gzip
import io
import json
import random
import shutil
import struct
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import docx
import pytest
import xlsxwriter

PROGRAM = Path(shutil.which("true")).read_bytes()
HIDDEN = b"ballast " * 200 + b"the walrus sleeps\n"


def run(*command, cwd=None):
    subprocess.run(command, cwd=cwd, capture_output=True, check=True)


@pytest.fixture
def tree(tmp_path):
    folder = tmp_path / "tree"
    folder.mkdir()
    (folder / "note.txt").write_bytes(HIDDEN)
    return folder


def packed(tree, name, *command):
    run(*command, tree.parent / name, "note.txt", cwd=tree)
    return (tree.parent / name).read_bytes()


def windows_program():
    """The headers of a program for Windows, and its one section."""
    headers = b"MZ".ljust(60, b"\0") + struct.pack("<I4sHH12xHH", 64, b"PE\0\0", 0x14C, 1, 0, 0x102)
    section = struct.pack("<8s4I16x", b".text", 512, 4096, 512, 512)
    return (headers + section).ljust(512, b"\0") + b"\x90" * 512


def details(backup):
    """The first thing that is said of each file or member that stays closed."""
    closed = {}
    for found in backup.objects("absent-keyword"):
        if found["type"] == "unopened":
            member = "{" + found["member"] + "}" if "member" in found else ""
            closed.setdefault(Path(found["path"]).name + member, f"{found['reason']}: {found['detail']}")
    return closed


def strict_count(backup):
    done = backup.run("search", "--strict", "--json", "absent-keyword")
    return json.loads(done.stdout.splitlines()[-1])["files_unopened"]


def test_a_disc_image_is_reported_wherever_it_is(backup, tree):
    image = packed(tree, "disc", "bsdtar", "--format", "iso9660", "-cf")
    (backup.source / "plain").write_bytes(image)
    (backup.source / "packed").write_bytes(gzip.compress(image))
    with (backup.source / "sparse").open("wb") as file:
        file.seek(32768)
        file.write(image[32768:] + b"differs")
    why = "unsupported: an iso or udf disc image"
    assert details(backup) == {"plain": why, "packed": why, "sparse": why}
    assert backup.find("walrus") == {("plain", None), ("packed", None), ("sparse", None)}
    assert backup.run("search", "-z", "--strict", "absent-keyword").returncode == 2
    assert strict_count(backup) == 3


@pytest.mark.skipif(not shutil.which("qemu-img"), reason="it needs qemu-img")
def test_virtual_disks_are_reported(backup):
    kinds = ["qcow2", "vmdk", "vhdx", "vdi", "vpc", "qed"]
    for kind in kinds:
        run("qemu-img", "create", "-f", kind, backup.source / kind, "1M")
    run("qemu-img", "create", "-f", "vpc", "-o", "subformat=fixed", backup.source / "fixed", "1M")
    assert backup.unopened() == dict.fromkeys([*kinds, "fixed"], "unsupported")


def test_a_zip_is_opened_behind_any_stub_which_is_searched_too(backup, tree):
    archive = packed(tree, "a.zip", "zip")
    stubs = {
        "elf": PROGRAM + b"stubword",
        "exe": windows_program() + b"stubword",
        "boot.jar": b"#!/bin/bash\n" + b"# a long launcher\n" * 5000 + b"echo stubword\nexit 0\n",
    }
    for name, stub in stubs.items():
        (backup.source / name).write_bytes(stub + archive)
    shutil.copy(backup.source / "elf", backup.source / "adjusted.zip")
    run("zip", "-A", backup.source / "adjusted.zip")
    (tree / "__main__.py").write_text("pass\n")
    run(sys.executable, "-m", "zipapp", tree, "-c", "-p", "/usr/bin/python3", "-o", backup.source / "app")
    (backup.source / "only-a-program").write_bytes(PROGRAM + b"the sign is PK\5\6" + bytes(18))
    names = [*stubs, "adjusted.zip"]
    assert backup.find("walrus") == {(name + "{note.txt}", None) for name in [*names, "app"]}
    assert backup.find("stubword") == {(name, None) for name in names}
    assert backup.unopened() == {}
    assert backup.cat("exe", "--member", "note.txt") == HIDDEN
    assert strict_count(backup) == 5

    assert backup.run("index", "build", "-z").returncode == 0
    for keyword, count in {"walrus": 5, "launcher": 1}.items():
        assert len(backup.run("index", "query", "-l", keyword).stdout.splitlines()) == count


def test_other_self_extracting_files_are_reported(backup, tree):
    seven = packed(tree, "a.7z", "7z", "a")
    files = {
        "7z.exe": windows_program() + seven,
        "7z.elf": PROGRAM + seven,
        "nsis.exe": windows_program() + b"\0\0\0\0\xef\xbe\xad\xdeNullsoftInst" + bytes(99),
        "setup.run": b'#!/bin/sh\ntail -n +3 "$0" | tar xz; exit\n' + packed(tree, "a.tgz", "tar", "czf"),
    }
    for name, data in files.items():
        (backup.source / name).write_bytes(data)
    (backup.source / "script").write_bytes(b"#!/bin/sh\necho caf\xe9\n")
    assert backup.unopened() == dict.fromkeys(files, "unsupported")


def test_a_self_extracting_zip_in_an_archive_is_reported(backup, tree):
    (tree / "setup").write_bytes(PROGRAM * 20 + packed(tree, "a.zip", "zip"))
    with tarfile.open(backup.source / "a.tgz", "w:gz") as archive:
        archive.add(tree / "setup", "setup")
        archive.add(shutil.which("true"), "true")
    assert details(backup) == {"a.tgz{setup}": "unsupported: a self-extracting zip inside another file"}


def test_split_archives_are_called_so(backup, tree):
    (tree / "noise").write_bytes(random.Random(1).randbytes(100_000))
    run("zip", "-s", "64k", backup.source / "a.zip", "noise", "note.txt", cwd=tree)
    run("7z", "a", "-v64k", backup.source / "b.7z", ".", cwd=tree)
    found = details(backup)
    assert found["a.z01"] == "unsupported: the first part of a split zip"
    assert found["a.zip"] == "unsupported: the last part of a split zip"
    assert found["b.7z.001"] == "unsupported: the first part of a 7z archive that is split or cut short"


def test_a_page_may_start_with_something_else(backup):
    body = "<p>Har<b>bour</b> caf&eacute;</p>"
    pages = {
        "text": "Dear all,\n" + body,
        "warning": f"Notice: undefined index {{a}};\n<!DOCTYPE html><html>{body}",
        "script": "<script>var a = '<i>';</script>\n" + body,
        "long-script": "<script>" + "var a = 1;\n" * 500 + "</script>" + body,
        "style": "<style>p { color: teal }</style>" + body,
        "comment": "<!-- saved -->\nWelcome " + body,
        "front-matter": "---\ntitle: {a: b}\n---\n" + body,
    }
    code = {"a.py": f'PAGE = """\n<html>{body}\n"""\n', "a.js": f"let page = '{body}';\n"}
    for name, text in (pages | code).items():
        (backup.source / name).write_text(text)
    assert backup.find("Harbour café") == {(name, None) for name in pages}
    assert backup.find("teal") == {("style", None)}


def test_parts_of_a_document_that_no_program_shows_are_members(backup):
    document = docx.Document()
    document.add_paragraph("Only this is shown.")
    document.save(backup.source / "plain.docx")
    shutil.copy(backup.source / "plain.docx", backup.source / "a.docx")
    with zipfile.ZipFile(backup.source / "a.docx", "a", zipfile.ZIP_DEFLATED) as package:
        package.writestr("customXml/item9.xml", "<client><name>walrus</name></client>")
        package.writestr("added.txt", HIDDEN)
    assert backup.find("walrus") == {("a.docx{customXml/item9.xml}", None), ("a.docx{added.txt}", None)}
    assert "<" not in backup.text("plain.docx")


def compound_file_with_storage(name):
    """A header, a table of sectors, and a directory with one empty storage under its root."""
    free, end = 0xFFFFFFFF, 0xFFFFFFFE

    def entry(title, kind, child, start):
        wide = title.encode("utf-16-le")
        return struct.pack("<64sHBB3I36xIQ", wide, len(wide) + 2, kind, 1, free, free, child, start, 0)

    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H10x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<9I", 1, 1, 0, 4096, end, 0, end, 0, 0)
    table = struct.pack("<2I", 0xFFFFFFFD, end)
    unused = struct.pack("<68x3I48x", free, free, free)
    directory = entry("Root Entry", 5, 1, end) + entry(name, 1, free, 0) + unused * 2
    return header.ljust(512, b"\xff") + table.ljust(512, b"\xff") + directory


def test_macros_are_reported(backup):
    with xlsxwriter.Workbook(backup.source / "a.xlsm") as workbook:
        workbook.add_worksheet().write(0, 0, "walrus")
        workbook.add_vba_project(io.BytesIO(compound_file_with_storage("VBA")), is_stream=True)
    assert details(backup) == {"a.xlsm{xl/vbaProject.bin}": "unsupported: vba macros, which are compressed"}
    assert backup.find("walrus") == {("a.xlsm", "sheet Sheet1")}


def test_cat_helps_to_name_a_member(backup, tree):
    (tree / "inner.zip").write_bytes(packed(tree, "a.zip", "zip"))
    (tree / "last").write_bytes(b"")
    run("zip", backup.source / "a.zip", "note.txt", "inner.zip", "last", cwd=tree)
    (backup.source / "a.zip{real}").write_bytes(b"braces")
    assert backup.cat("a.zip{real}") == b"braces"
    source = f"latest:{backup.source}/a.zip"
    assert b"--member" in backup.run("cat", source + "{inner.zip//note.txt}").stderr
    said = backup.run("cat", source, "--member", "nothing").stderr
    assert said.endswith(b"among its members are note.txt, inner.zip, last\n")
    said = backup.run("cat", source, "--member", "inner.zip//nothing").stderr
    assert said.endswith(b"among its members are inner.zip//note.txt\n")
