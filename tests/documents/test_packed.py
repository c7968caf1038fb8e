"""Compressed streams and archives, made by the real programs, which also say what is in them."""

import base64
import bz2
import gzip
import io
import lzma
import random
import struct
import subprocess
import tarfile
import zipfile
import zlib

import pytest

COMPRESSORS = {
    "gz": ["gzip"],
    "xz": ["xz", "-9"],
    "lzma": ["xz", "--format=lzma"],
    "zst": ["zstd"],
    "bz2": ["bzip2", "-1"],
    "lz4": ["lz4"],
    "linked.lz4": ["lz4", "-B4", "-BD", "-BX"],
    "legacy.lz4": ["lz4", "-l"],
    "long.zst": ["zstd", "--long=31"],
    "filtered.xz": ["xz", "--x86", "--lzma2", "--check=sha256", "--block-size=50000"],
}
LONG_NAME = "folder/" + "a-rather-long-name-" * 8 + "é.txt"


def run(*command, cwd=None, data=None, check=True):
    return subprocess.run(command, cwd=cwd, input=data, capture_output=True, check=check).stdout


def prose(keyword, lines=200):
    """Lines that compress, but not to nothing, with the keyword in the last."""
    chance = random.Random(keyword)
    rows = [f"request {chance.randrange(10**12)} took {chance.randrange(999)} ms\n" for _ in range(lines)]
    return "".join([*rows, f"the word is {keyword}\n"]).encode()


def write_tree(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def zip_of(files, method=zipfile.ZIP_DEFLATED):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return output.getvalue()


def tar_of(files, **options):
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w", **options) as archive:
        for name, data in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return output.getvalue()


def places(backup, keyword):
    return {name for name, _section in backup.find(keyword)}


def assert_all_hold(backup, files):
    """Each archive in the backup holds these files, and all of them mention a walrus."""
    archives = [path.name for path in backup.source.iterdir()]
    assert places(backup, "walrus") == {f"{archive}{{{name}}}" for archive in archives for name in files}
    assert backup.unopened() == {}
    for archive in archives:
        for name, data in files.items():
            assert backup.cat(archive, "--member", name) == data, (archive, name)


def test_each_compressor_is_undone(backup):
    text = prose("walrus", 10_000)
    packed = {name: run(*command, data=text) for name, command in COMPRESSORS.items()}
    write_tree(backup.source, packed | {"zlib": zlib.compress(text)})
    assert places(backup, "walrus") == {*packed, "zlib"}
    assert backup.unopened() == {}
    for name in [*packed, "zlib"]:
        assert backup.cat(name, "--text") == text, name


def test_streams_in_a_row_are_all_read_across_padding(backup):
    parts = [prose("walrus"), b"", prose("narwhal")]
    skippable = struct.pack("<II", 0x184D2A50, 5) + b"notes"
    names = COMPRESSORS.keys() - {"lzma"}
    for name in names:
        streams = [run(*COMPRESSORS[name], data=part) for part in parts]
        between = skippable if name.endswith(("zst", "lz4")) else b""
        (backup.source / name).write_bytes(between + between.join(streams) + bytes(512))
    assert backup.unopened() == {}
    for name in names:
        assert backup.cat(name, "--text") == b"".join(parts), name


def test_a_cut_stream_gives_the_text_before_the_cut(backup):
    text = prose("walrus") + prose("narwhal", 15_000)
    for name, command in COMPRESSORS.items():
        packed = run(*command, data=text)
        (backup.source / name).write_bytes(packed[: len(packed) * 2 // 3])
    assert places(backup, "walrus") == set(COMPRESSORS)
    assert places(backup, "narwhal") == set()
    assert backup.unopened() == dict.fromkeys(COMPRESSORS, "broken")


def test_a_cut_stream_gives_as_much_as_its_own_program(backup):
    text = prose("walrus", 15_000)
    last_lines = {}
    for name in ["gz", "xz", "lzma", "zst"]:
        cut = run(*COMPRESSORS[name], data=text)[:-5000]
        (backup.source / name).write_bytes(cut)
        lines = run(COMPRESSORS[name][0], "-dc", data=cut, check=False).splitlines()
        # Our LZMA decoder does not use the last 20 bytes before a cut.
        last_lines[name] = lines[-6 if "xz" in COMPRESSORS[name] else -2]
    for name, line in last_lines.items():
        assert name in places(backup, line.decode())


def test_damage_at_the_end_is_reported_after_all_the_text(backup):
    files = {}
    for name, command in COMPRESSORS.items():
        packed = run(*command, data=prose("walrus"))
        files[f"followed.{name}"] = packed + b"and some other bytes\n"
        if name not in ("lzma", "legacy.lz4"):
            files[f"checksum.{name}"] = packed[:-2] + bytes([packed[-2] ^ 1]) + packed[-1:]
    write_tree(backup.source, files)
    assert places(backup, "walrus") == set(files)
    assert backup.unopened() == dict.fromkeys(files, "broken")


def test_zips_of_each_method_and_maker(backup, tmp_path):
    files = {"a.txt": prose("walrus", 3000), LONG_NAME: prose("walrus again")}
    tree = write_tree(tmp_path / "tree", files | {"empty": b""})
    for name, flags in {"plain": [], "stored": ["-0"], "zip64": ["-fz"], "bzip2": ["-Zbzip2"]}.items():
        run("zip", "-r", *flags, backup.source / f"{name}.zip", ".", cwd=tree)
    for method in ["Deflate64", "LZMA", "XZ"]:
        run("7z", "a", f"-mm={method}", backup.source / f"{method}.zip", ".", cwd=tree)
    made = {
        "piped.zip": run("zip", "-r", "-", ".", cwd=tree),
        "python.zip": zip_of(files, zipfile.ZIP_LZMA),
        "runnable.pyz": b"#!/usr/bin/env python3\n" + zip_of(files),
    }
    write_tree(backup.source, made)
    assert_all_hold(backup, files)


def test_a_zip_with_zstd(backup):
    text = prose("walrus")
    packed = run("zstd", data=text)
    data = bytearray(zip_of({"a.txt": packed}, zipfile.ZIP_STORED))
    for method_offset in (8, data.rindex(b"PK\1\2") + 10):
        struct.pack_into("<H4xIII", data, method_offset, 93, zlib.crc32(text), len(packed), len(text))
    (backup.source / "a.zip").write_bytes(data)
    assert_all_hold(backup, {"a.txt": text})


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_names_and_comments_in_a_zip(backup):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as archive:
        archive.comment = b"about a beluga"
        archive.writestr("twice", "walrus")
        archive.writestr("twice", "narwhal")
        for name, extra_name in [("cafX", None), ("legacy", "кит".encode())]:
            info = zipfile.ZipInfo(name)
            info.create_system = 0
            if extra_name:
                field = struct.pack("<BI", 1, zlib.crc32(name.encode())) + extra_name
                info.extra = struct.pack("<HH", 0x7075, len(field)) + field
            archive.writestr(info, "walrus")
    (backup.source / "a.zip").write_bytes(output.getvalue().replace(b"cafX", "café".encode("cp437")))
    assert places(backup, "walrus") == {"a.zip{twice}", "a.zip{café}", "a.zip{кит}"}
    assert places(backup, "narwhal") == {"a.zip{twice}"}
    assert places(backup, "beluga") == {"a.zip"}


def test_one_closed_entry_does_not_hide_the_others(backup, tmp_path):
    tree = write_tree(tmp_path / "tree", {"open": prose("walrus"), "closed": prose("narwhal")})
    run("zip", "-P", "secret", backup.source / "classic.zip", "closed", cwd=tree)
    run("7z", "a", "-psecret", "-mem=AES256", backup.source / "aes.zip", "closed", cwd=tree)
    run("7z", "a", "-mm=PPMd", backup.source / "ppmd.zip", "closed", cwd=tree)
    run("7z", "a", "-psecret", backup.source / "mixed.7z", "closed", cwd=tree)
    for archive in list(backup.source.iterdir()):
        run("7z", "a", archive, "open", cwd=tree)
    run("7z", "a", "-psecret", "-mhe", backup.source / "header.7z", "closed", cwd=tree)
    flipped = zip_of({"flipped": b"one bit", "open": prose("walrus")}, zipfile.ZIP_STORED)
    (backup.source / "checksum.zip").write_bytes(flipped.replace(b"one bit", b"one bat"))
    reasons = dict.fromkeys(["classic.zip", "aes.zip", "mixed.7z"], "encrypted")
    reasons |= {"ppmd.zip": "unsupported", "checksum.zip": "broken"}
    assert places(backup, "walrus") == {name + "{open}" for name in reasons}
    assert backup.unopened() == reasons | {"header.7z": "encrypted"}


def test_a_zip_without_its_directory_gives_what_is_left(backup, tmp_path):
    files = {
        "first": prose("walrus"),
        "inner.zip": zip_of({"deep": prose("walrus")}),
        "last": prose("walrus") + prose("narwhal", 3000),
    }
    tree = write_tree(tmp_path / "tree", files)
    whole = {
        "deflated.zip": zip_of(files),
        "stored.zip": zip_of(files, zipfile.ZIP_STORED),
        "lzma.zip": zip_of(files, zipfile.ZIP_LZMA),
        "piped.zip": run("zip", "-", *files, cwd=tree),
    }
    write_tree(backup.source, {name: data[:-5000] for name, data in whole.items()})
    members = ["first", "inner.zip//deep", "last"]
    assert places(backup, "walrus") >= {f"{name}{{{member}}}" for name in whole for member in members}
    assert backup.unopened() == dict.fromkeys(whole, "broken")


def test_tars_of_each_format_and_maker(backup, tmp_path):
    files = {"BZh91AY&SY": prose("walrus"), LONG_NAME: prose("walrus again")}
    tree = write_tree(tmp_path / "tree", files)
    (tree / "link").symlink_to("a-long-target-" * 10)
    for style in ["gnu", "oldgnu", "posix"]:
        run("tar", f"--format={style}", "-cf", backup.source / f"{style}.tar", *files, "link", cwd=tree)
    run("tar", "--label=monday", "-czf", backup.source / "labelled.tgz", *files, cwd=tree)
    run("bsdtar", "--format=gnutar", "--lzip", "-cf", backup.source / "bsd.tar.lz", "link", *files, cwd=tree)
    made = {
        "global.tar": tar_of(files, pax_headers={"comment": "two\nlines"}),
        "joined.tar": b"".join(tar_of({name: data}) for name, data in files.items()),
    }
    write_tree(backup.source, made)
    assert_all_hold(backup, files)


def test_old_tars(backup, tmp_path):
    split_name = "a-long-folder-" * 8 + "/name.txt"
    tree = write_tree(tmp_path / "tree", {"short": prose("walrus"), split_name: prose("walrus")})
    run("tar", "--format=v7", "-cf", backup.source / "v7", "short", cwd=tree)
    run("tar", "--format=ustar", "-cf", backup.source / "ustar", split_name, cwd=tree)
    assert places(backup, "walrus") == {"v7{short}", f"ustar{{{split_name}}}"}


def write_sparse_tars(backup, tree, hole):
    tree.mkdir()
    with (tree / "disk").open("wb") as file:
        for index in range(30):
            file.seek(index * hole)
            file.write(prose("walrus" if index == 29 else "seal", 5))
        file.truncate(30 * hole)
    (tree / "after").write_bytes(prose("walrus"))
    run("tar", "-S", "--format=gnu", "-cf", backup.source / "gnu", "disk", "after", cwd=tree)
    for version in ["0.0", "0.1", "1.0"]:
        flags = ["-S", "--format=posix", f"--sparse-version={version}"]
        run("tar", *flags, "-cf", backup.source / version, "disk", "after", cwd=tree)
    run("bsdtar", "-cf", backup.source / "bsd", "disk", "after", cwd=tree)


def test_sparse_members_get_their_holes_back(backup, tmp_path):
    write_sparse_tars(backup, tmp_path / "tree", 64 << 10)
    assert_all_hold(backup, {path.name: path.read_bytes() for path in (tmp_path / "tree").iterdir()})


def test_huge_holes_are_shortened_and_reported(backup, tmp_path):
    write_sparse_tars(backup, tmp_path / "tree", 32 << 30)
    (tmp_path / "tree" / "disk").unlink()
    archives = [path.name for path in backup.source.iterdir()]
    assert places(backup, "walrus") == {
        name + member for name in archives for member in ("{disk}", "{after}")
    }
    assert backup.unopened() == dict.fromkeys(archives, "limit")


def test_a_damaged_tar_gives_the_rest(backup):
    whole = tar_of(
        {"first": b"seal\n", "second": b"seal\n", "third": prose("walrus") + prose("narwhal", 900)}
    )
    files = {
        "cut.tgz": gzip.compress(whole[:15_000]),
        "header.tgz": gzip.compress(whole.replace(b"second", b"sec0nd")),
    }
    write_tree(backup.source, files)
    assert places(backup, "walrus") == {"cut.tgz{third}", "header.tgz{third}"}
    assert backup.unopened() == dict.fromkeys(files, "broken")


def test_ar_with_long_names(backup, tmp_path):
    files = {"odd": b"a walrus\n", "a name of more than sixteen bytes.txt": prose("walrus"), "z": b"walrus"}
    tree = write_tree(tmp_path / "tree", files)
    run("ar", "rcs", backup.source / "gnu.a", *files, cwd=tree)
    run("bsdtar", "--format=arbsd", "-cf", backup.source / "bsd.a", *files, cwd=tree)
    assert_all_hold(backup, files)


def test_debian_packages(backup, tmp_path):
    control = b"Package: sample\nVersion: 1\nArchitecture: all\nDescription: a narwhal\n"
    manual = prose("walrus")
    tree = write_tree(
        tmp_path / "tree", {"DEBIAN/control": control, "usr/sample.1.gz": gzip.compress(manual)}
    )
    (tree / "DEBIAN").chmod(0o755)
    endings = {"gzip": "gz", "xz": "xz", "zstd": "zst"}
    for method in endings:
        run("dpkg-deb", f"-Z{method}", "--build", tree, backup.source / method)
    for method, ending in endings.items():
        assert f"{method}{{control.tar.{ending}//./control}}" in places(backup, "narwhal")
        assert backup.cat(method, "--member", f"data.tar.{ending}//./usr/sample.1.gz", "--text") == manual


def test_7z_of_each_method(backup, tmp_path):
    files = {"a.txt": prose("walrus", 3000), LONG_NAME: prose("walrus again"), "z": b"walrus"}
    tree = write_tree(tmp_path / "tree", files | {"empty": b""})
    for flag in [
        "-mx=9",
        "-ms=off",
        "-mf=BCJ2",
        "-m0=LZMA",
        "-m0=PPMd",
        "-m0=BZip2",
        "-m0=Deflate",
        "-m0=Copy",
    ]:
        run("7z", "a", flag, backup.source / f"with{flag}.7z", ".", cwd=tree)
    assert_all_hold(backup, files)


def test_archives_nest_in_each_other(backup, tmp_path):
    text = prose("walrus")
    tar = lzma.compress(tar_of({"app.jar": zip_of({"notes.txt": text})}))
    tree = write_tree(tmp_path / "tree", {"release.tar.xz": tar})
    run("7z", "a", "all.7z", "release.tar.xz", cwd=tree)
    (backup.source / "outer").write_bytes(bz2.compress(zip_of({"all.7z": (tree / "all.7z").read_bytes()})))
    assert_all_hold(backup, {"all.7z//release.tar.xz//app.jar//notes.txt": text})


def test_loose_git_objects_are_read_and_packs_are_reported(backup, tmp_path):
    tree = write_tree(tmp_path / "tree", {"a": prose("walrus")})
    run("git", "init", cwd=tree)
    name = run("git", "hash-object", "-w", "a", cwd=tree)
    loose = tree / ".git/objects" / name[:2].decode() / name[2:].decode().strip()
    pack = run("git", "pack-objects", "--stdout", cwd=tree, data=name)
    write_tree(backup.source, {"loose": loose.read_bytes(), "pack": pack})
    assert places(backup, "walrus") == {"loose"}
    assert backup.unopened() == {"pack": "unsupported"}


def test_formats_that_stay_closed_are_reported(backup, tmp_path):
    tree = write_tree(tmp_path / "tree", {"a": prose("walrus")})
    run("bsdtar", "-Z", "-cf", backup.source / "compress", "a", cwd=tree)
    for style in ["newc", "odc", "xar"]:
        run("bsdtar", f"--format={style}", "-cf", backup.source / style, "a", cwd=tree)
    reasons = dict.fromkeys(["compress", "newc", "odc", "xar"], "unsupported")
    secret = run("openssl", "enc", "-aes-256-cbc", "-pbkdf2", "-k", "secret", data=prose("walrus"))
    write_tree(backup.source, {"openssl": secret, "base64": base64.encodebytes(secret)})
    assert backup.unopened() == reasons | {"openssl": "encrypted", "base64": "encrypted"}


def test_text_that_starts_like_a_format_is_searched_as_text(backup):
    starts = ["x^2 + y", "BZh9", "%PDF- is", "PK", "PACK", "Salted__", "070701", "!<arch>"]
    files = {str(index): f"{start} and a walrus\n".encode() for index, start in enumerate(starts)}
    write_tree(backup.source, files)
    assert places(backup, "walrus") == set(files)
    assert backup.unopened() == {}


def test_mutated_files_harm_no_other(backup, tmp_path):
    files = {"a": prose("seal", 30), LONG_NAME: prose("seal again", 30)}
    tree = write_tree(tmp_path / "tree", files)
    samples = [run(*command, data=files["a"]) for command in COMPRESSORS.values()]
    samples += [zip_of(files), zip_of(files, zipfile.ZIP_LZMA), tar_of(files).rstrip(b"\0")]
    samples.append(run("zip", "-", *files, cwd=tree))
    samples.append(run("bsdtar", "--format=arbsd", "-cf", "-", *files, cwd=tree))
    chance = random.Random(1)
    for index in range(40 * len(samples)):
        data = bytearray(samples[index % len(samples)])
        for _ in range(chance.randint(1, 3)):
            data[chance.randrange(len(data))] = chance.choice([0, 255, chance.randrange(256)])
        (backup.source / str(index)).write_bytes(data[: chance.randrange(3 * len(data))])
    (backup.source / "intact").write_bytes(gzip.compress(prose("walrus")))
    assert places(backup, "walrus") == {"intact"}
    assert len(backup.unopened()) > 30 * len(samples)
