"""RTF and the older formats of Office, written by LibreOffice and xlwt. Only msg is put together here."""

import datetime
import random
import shutil
import struct
import subprocess

import docx
import openpyxl
import pptx
import pytest
import xlwt
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from openpyxl.comments import Comment

SENTENCE = "Unbroken words: żółć, отчёт, 報告 and 𝄞."


def write_docx(path):
    document = docx.Document()
    paragraph = document.add_paragraph("Unbro")
    paragraph.add_run("ken").bold = True
    deleted = "<w:r><w:delText>struck out</w:delText></w:r>"
    paragraph._p.append(parse_xml(f'<w:del {nsdecls("w")} w:id="9" w:author="Editor">{deleted}</w:del>'))
    commented = paragraph.add_run(" words")
    paragraph.add_run(SENTENCE.removeprefix("Unbroken words"))
    document.add_comment(commented, text="A remark in the margin", author="Editor")
    table = document.add_table(2, 3)
    for cell, text in zip(table._cells, ["north", "", "south", "east", "two\nlines", "west"], strict=True):
        cell.text = text
    document.add_paragraph("After the table")
    document.sections[0].header.paragraphs[0].text = "Running head"
    document.sections[0].footer.paragraphs[0].text = "Running foot"
    document.save(path)


def write_pptx(path):
    deck = pptx.Presentation()
    for title in ("Opening words", "Заключение"):
        slide = deck.slides.add_slide(deck.slide_layouts[1])
        slide.shapes.title.text = title
    slide.notes_slide.notes_text_frame.text = "Pause for questions"
    deck.save(path)


def write_xlsx(path):
    book = openpyxl.Workbook()
    book.active.title = "Sums"
    book.active.append(['="con"&"joined"', "=6*7", "=1<2"])
    book.active["A1"].comment = Comment("Check this cell", "Editor")
    book.save(path)


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("converted")
    write_docx(folder / "a.docx")
    write_pptx(folder / "a.pptx")
    write_xlsx(folder / "a.xlsx")
    command = ["soffice", f"-env:UserInstallation={(folder / 'profile').as_uri()}", "--headless"]
    for kind, source in {"doc": "a.docx", "rtf": "a.docx", "ppt": "a.pptx", "xls": "a.xlsx"}.items():
        subprocess.run([*command, "--convert-to", kind, source], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize("name", ["a.doc", "a.rtf"])
def test_all_stories_of_a_document_are_read(backup, converted, name):
    shutil.copy(converted / name, backup.source)
    lines = [line.strip() for line in backup.text(name).splitlines()]
    rows = ["north\t\tsouth", "east\ttwo lines\twest", "After the table"]
    for line in [SENTENCE, "struck out", "A remark in the margin", "Running head", "Running foot", *rows]:
        assert line in lines
    assert backup.unopened() == {}


def test_slides_and_their_notes_are_numbered(backup, converted):
    shutil.copy(converted / "a.ppt", backup.source)
    assert backup.find("Opening words") == {("a.ppt", "slide 1")}
    assert backup.find("Заключение") == {("a.ppt", "slide 2")}
    assert backup.find("Pause for questions") == {("a.ppt", "slide 2")}
    assert backup.find("Click to edit") == set()


def test_results_of_formulas_and_comments_are_read(backup, converted):
    shutil.copy(converted / "a.xls", backup.source)
    assert backup.find("conjoined\t42\tTRUE") == {("a.xls", "sheet Sums")}
    assert backup.find("Check this cell") == {("a.xls", "sheet Sums")}


def test_cells_are_read_as_they_are_shown(backup):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Übersicht")
    sheet.header_str = b"&CInternal use"
    sheet.write(0, 0, "due")
    sheet.write(0, 1, datetime.date(2021, 3, 4), xlwt.easyxf(num_format_str="D-MMM-YY"))
    for column, number in enumerate([-7, 12.34, 3.14159265], start=2):
        sheet.write(0, column, number)
    # These strings take many records, and some are split between two.
    generator = random.Random(1)
    strings = ["".join(generator.choices(letters, k=700)) for letters in ["abcé", "абвг"] * 40]
    long = book.add_sheet("Long")
    for row, string in enumerate(strings):
        long.write(row, 0, string)
    book.save(backup.source / "a.xls")

    assert backup.find("due\t2021-03-04\t-7\t12.34\t3.14159265") == {("a.xls", "sheet Übersicht")}
    assert backup.find("Internal use") == {("a.xls", "sheet Übersicht")}
    assert "\n".join(strings) in backup.text("a.xls")


def test_rtf_follows_fonts_and_keeps_sentences_whole(backup):
    (backup.source / "a.rtf").write_bytes(
        rb"{\rtf1\ansi\ansicpg1252{\fonttbl{\f0 Plain;}{\f1\fcharset204 Cyr;}{\f2\fcharset128 Jap;}}"
        rb"caf\'e9 {\f1\'e4\'e0} {\f2\'95\\\'8e\'86} \uc2\u8364\'80\'80 \uc1\u-10188?\u-8930?\par "
        rb"one{\footnote a note} sentence {\field{\*\fldinst HYPERLINK https://example.org/}{\fldrslt here}}"
        rb"{\*\unknown unseen}{\pict\bin3 }}}abcdef}\par}"
    )
    lines = ["café да 表紙 € 𝄞", "one sentence here", "a note", "https://example.org/"]
    assert backup.text("a.rtf").splitlines() == lines


def compound_file(root):
    """An OLE file of nested dictionaries. The streams must be small enough to all go in the mini stream."""
    end, free = 0xFFFFFFFE, 0xFFFFFFFF
    entries, mini_stream, mini_table = [], bytearray(), []

    def chain(table, count):
        start = len(table)
        table.extend([*range(start + 1, start + count), end])
        return start

    def add(name, value, sibling):
        index = len(entries)
        entries.append(None)
        child, start, size = free, 0, 0
        if isinstance(value, dict):
            for key in sorted(value, key=lambda key: (len(key), key.upper()), reverse=True):
                child = add(key, value[key], child)
        else:
            start, size = chain(mini_table, -(-len(value) // 64)), len(value)
            mini_stream.extend(value + bytes(-size % 64))
        kind = 1 if isinstance(value, dict) else 2
        if index == 0:
            kind, size = 5, len(mini_stream)
        fields = (name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, free, sibling, child, start, size)
        entries[index] = struct.pack("<64sHBBIII36xIQ", *fields)
        return index

    def packed(numbers):
        return struct.pack(f"<{len(numbers)}I", *numbers) + b"\xff" * (-4 * len(numbers) % 512)

    add("Root Entry", root, free)
    table, sectors, starts = [], b"", []
    for part in (bytes(mini_stream), packed(mini_table), b"".join(entries)):
        starts.append(chain(table, -(-len(part) // 512)))
        sectors += part + bytes(-len(part) % 512)
    _, mini_table_start, directory_start = starts
    header = struct.pack("<8s16x5H10x", bytes.fromhex("d0cf11e0a1b11ae1"), 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<9I", 1, directory_start, 0, 4096, mini_table_start, 1, end, 0, len(table))
    return header.ljust(512, b"\xff") + sectors + packed([*table, 0xFFFFFFFD])


def properties(values, header_size=8, numbers=()):
    """The streams of a message, recipient or attachment, from its values by their ids."""
    listed = b"".join(struct.pack("<HHIQ", 3, key, 0, number) for key, number in numbers)
    streams = {"__properties_version1.0": bytes(header_size) + listed}
    for key, value in values.items():
        kind = {str: "001F", bytes: "0102", dict: "000D"}[type(value)]
        streams[f"__substg1.0_{key:04X}{kind}"] = value.encode("utf-16-le") if kind == "001F" else value
    return streams


def test_an_outlook_message_is_read_with_its_attachments(backup):
    subject, plain_body, rtf_body, html_body, data, file_name = 0x37, 0x1000, 0x1009, 0x1013, 0x3701, 0x3707
    # The references copy `{\rtf1` from the preset window, repeat `rich `, and mark the end.
    tokens = b"\x81\x00\x04 rich \x0d\x63" + b"\x20body}\x0e\x40"
    packed = struct.pack("<II4sI", len(tokens) + 12, 22, b"LZFu", 0) + tokens
    inner = properties({subject: "Forwarded", rtf_body: packed}, header_size=24)
    mail = properties({subject: "Grüße", plain_body: "plain body", html_body: b"<p>mar<i>ked</i></p>"}, 32)
    mail["__recip_version1.0_#00000000"] = properties(
        {0x3001: "Accounts", 0x39FE: "accounts@example.org"}, numbers=[(0x0C15, 2)]
    )
    mail["__attach_version1.0_#00000000"] = properties({file_name: "list.txt", data: b"attached words"})
    mail["__attach_version1.0_#00000001"] = properties({data: inner})
    (backup.source / "a.msg").write_bytes(compound_file(mail))

    lines = backup.text("a.msg").splitlines()
    for line in ["Cc: Accounts <accounts@example.org>", "Subject: Grüße", "plain body", "marked"]:
        assert line in lines
    assert backup.cat("a.msg", "--member", "list.txt") == b"attached words"
    assert backup.find("rich rich body") == {("a.msg{part-2}", None)}
    assert backup.unopened() == {}


def test_files_that_cannot_be_read_are_reported(backup, converted):
    files = {
        "locked.docx": compound_file({"EncryptionInfo": b"key", "EncryptedPackage": b"sealed"}),
        "locked.doc": compound_file({"WordDocument": struct.pack("<6H", 0xA5EC, 193, 0, 0, 0, 0x100)}),
        "locked.xls": compound_file({"Workbook": struct.pack("<6H", 0x809, 4, 0x600, 5, 0x2F, 0)}),
        "Thumbs.db": compound_file({"Catalog": b"pictures"}),
        "cut.doc": (converted / "a.doc").read_bytes()[:3000],
        "cut.rtf": rb"{\rtf1 before the {\b cu}t, and no",
    }
    for name, content in files.items():
        (backup.source / name).write_bytes(content)

    assert backup.unopened() == {
        "locked.docx": "encrypted",
        "locked.doc": "encrypted",
        "locked.xls": "encrypted",
        "Thumbs.db": "unsupported",
        "cut.doc": "broken",
        "cut.rtf": "broken",
    }
    assert backup.find("before the cut") == {("cut.rtf", None)}


def test_no_damage_crashes_a_reader(backup, converted):
    generator = random.Random(2)
    for kind in ("doc", "rtf", "xls"):
        whole = (converted / f"a.{kind}").read_bytes()
        for number in range(40):
            damaged = bytearray(whole)
            for _ in range(len(whole) // 200):
                damaged[generator.randrange(512, len(whole))] = generator.choice(
                    [0, 255, generator.randrange(256)]
                )
            (backup.source / f"{number}.{kind}").write_bytes(damaged)

    closed = [found for found in backup.objects("absent-keyword") if found["type"] == "unopened"]
    assert closed
    assert [found for found in closed if "crashed" in found["detail"]] == []
