"""PDF files, written by reportlab and changed by pypdf."""

import io
import random
import re
from pathlib import Path

import pytest
import reportlab
from PIL import Image
from pypdf import PdfWriter
from pypdf.annotations import Text
from pypdf.generic import ArrayObject, DictionaryObject, NameObject, NumberObject, StreamObject
from reportlab.lib.enums import TA_JUSTIFY
from reportlab.lib.styles import ParagraphStyle
from reportlab.lib.utils import ImageReader
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.cidfonts import UnicodeCIDFont
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import Frame, Paragraph, Table

WORDS = [
    "the",
    "a",
    "of",
    "harbour",
    "lantern",
    "meadow",
    "copper",
    "window",
    "quietly",
    "river",
    "stone",
    "in",
    "orchard",
    "I",
    "signal",
]

pdfmetrics.registerFont(TTFont("Vera", Path(reportlab.__file__).parent / "fonts" / "Vera.ttf"))


def drawn(*pages, **options):
    """A PDF with a page for each argument, which is a line of text or a function that draws on the canvas."""
    output = io.BytesIO()
    canvas = Canvas(output, invariant=True, **options)
    canvas.setTitle("")
    for page in pages:
        if isinstance(page, str):
            canvas.drawString(72, 700, page)
        else:
            page(canvas)
        canvas.showPage()
    canvas.save()
    return output.getvalue()


def saved(writer):
    output = io.BytesIO()
    writer.write(output)
    return output.getvalue()


def edit(pdf):
    return PdfWriter(clone_from=io.BytesIO(pdf))


def stream_of(data):
    stream = StreamObject()
    stream.set_data(data)
    return stream


def with_instructions(instructions, **font_entries):
    """A page of the given instructions, in which `/F1` is Helvetica with these entries changed."""
    writer = edit(drawn("placeholder"))
    page = writer.pages[0]
    page[NameObject("/Contents")] = writer._add_object(stream_of(instructions))
    for key, value in font_entries.items():
        page["/Resources"]["/Font"]["/F1"][NameObject(f"/{key}")] = writer._add_object(value)
    return saved(writer)


def glyph_names(first_code, names):
    differences = ArrayObject([NumberObject(first_code), *(NameObject(f"/{name}") for name in names)])
    return DictionaryObject({NameObject("/Differences"): differences})


def picture(canvas):
    canvas.drawImage(ImageReader(Image.new("L", (40, 60), 200)), 0, 0, 595, 842)


def lines_of(backup, pdf):
    (backup.source / "a.pdf").write_bytes(pdf)
    return backup.text("a.pdf").splitlines()


def test_a_match_names_its_page_and_a_blank_page_is_no_fault(backup):
    (backup.source / "a.pdf").write_bytes(drawn("first lantern", "", "third meadow"))
    assert backup.find("first lantern") == {("a.pdf", "page 1")}
    assert backup.find("third meadow") == {("a.pdf", "page 3")}
    assert backup.unopened() == {}


@pytest.mark.parametrize("font", ["Times-Roman", "Courier", "Vera"])
def test_each_paragraph_of_two_justified_columns_is_one_line(backup, font):
    generator = random.Random(1)
    paragraphs = ["Now " + " ".join(generator.choices(WORDS, k=60)) + "." for _ in range(6)]
    style = ParagraphStyle("body", fontName=font, alignment=TA_JUSTIFY, spaceAfter=8)

    def page(canvas):
        for left, texts in [(40, paragraphs[:3]), (300, paragraphs[3:])]:
            Frame(left, 40, 255, 760).addFromList([Paragraph(text, style) for text in texts], canvas)

    assert lines_of(backup, drawn(page)) == paragraphs


def test_columns_that_are_drawn_row_by_row_are_not_interleaved(backup):
    left = ["The keeper of the harbour lit", "the copper lantern at dusk and", "went home."]
    right = ["A quiet river runs through the", "meadow behind the orchard and", "the mill."]

    def page(canvas):
        for row in range(3):
            canvas.drawString(72, 700 - 14 * row, left[row])
            canvas.drawString(300, 700 - 14 * row, right[row])

    assert lines_of(backup, drawn(page)) == [" ".join(left) + "\t" + " ".join(right)]


def test_a_row_of_a_table_is_one_line(backup):
    rows = [["Item", "Count", "Place"], ["copper lantern", "12", "harbour"], ["stone", "7", "old mill"]]

    def page(canvas):
        Frame(40, 40, 500, 760).addFromList([Table(rows, colWidths=120)], canvas)

    assert lines_of(backup, drawn(page)) == ["\t".join(row) for row in rows]


def test_both_readings_of_a_hyphen_at_the_end_of_a_line_are_found(backup):
    def page(canvas):
        lines = ["This is quite an extraordi-", "nary tale of the ice-", "cold river in the north."]
        for row, line in enumerate(lines):
            canvas.drawString(72, 700 - 14 * row, line)

    (backup.source / "a.pdf").write_bytes(drawn(page))
    assert backup.find("an extraordinary tale") == {("a.pdf", "page 1")}
    assert backup.find("the ice-cold river") == {("a.pdf", "page 1")}


SHAPES = {
    "kerned words": b"[(k) 30 (er) -60 (ned) -280 (w) 40 (ords)] TJ",
    "makes e a vector": b"[(makes) -280 (e) -280 (a) -280 (vector)] TJ",
    "SPREAD OUT": b"4 Tc (SPREAD OUT) Tj",
    "WIDE APART": b"4 Tc [(WIDE) -500 (APART)] TJ",
    "feigned bold": b"(feigned bold) Tj 0.3 0 Td (feigned bold) Tj 0 0.3 Td (feigned bold) Tj",
    "drawn backwards": b"36 0 Td (backwards) Tj -36 0 Td (drawn) Tj",
    "turned text": b"0 1 -1 0 300 300 Tm [(turned) -280 (text)] TJ",
    "slanted text": b"0.8 0.6 -0.6 0.8 300 300 Tm [(slanted) -280 (text)] TJ",
    "café über": b"[(caf) -110 (\\264) 443 (e) -390 (\\250) 443 (uber)] TJ",
    "the real word": b"(the ) Tj /Span <</ActualText (real)>> BDC (xxx) Tj EMC ( word) Tj",
    "Once upon": b"/F1 40 Tf (O) Tj /F1 12 Tf 33 20 Td (nce upon) Tj",
}


def test_words_stay_whole_however_they_are_drawn(backup):
    for number, instructions in enumerate(SHAPES.values()):
        pdf = with_instructions(b"BT /F1 12 Tf 72 700 Td " + instructions + b" ET")
        (backup.source / f"{number}.pdf").write_bytes(pdf)
    assert [backup.text(f"{number}.pdf").strip() for number in range(len(SHAPES))] == list(SHAPES)


def test_hebrew_comes_in_the_order_of_reading(backup):
    to_unicode = stream_of(b"1 beginbfrange <61> <7a> <05d0> endbfrange")
    pdf = with_instructions(b"BT /F1 12 Tf 72 700 Td (fed 2024 cba) Tj ET", ToUnicode=to_unicode)
    assert lines_of(backup, pdf) == ["אבג 2024 דהו"]


@pytest.mark.parametrize("is_vertical", [False, True])
def test_japanese_gets_no_spaces(backup, is_vertical):
    font = UnicodeCIDFont("HeiseiMin-W3", isVertical=is_vertical)
    pdfmetrics.registerFont(font)

    def page(canvas):
        canvas.setFont("HeiseiMin-W3", 12)
        canvas.drawString(300, 700, "東京の図書館で古い地", charSpace=2)
        canvas.drawString(*((284, 700) if is_vertical else (300, 684)), "図を見つけた。", charSpace=2)

    assert lines_of(backup, drawn(page)) == ["東京の図書館で古い地図を見つけた。"]


def test_a_font_without_a_map_is_read_by_the_names_of_its_glyphs(backup):
    encoding = glyph_names(1, ["o", "f_f_i", "uni0063", "a101"])
    pdf = with_instructions(b"BT /F1 12 Tf 72 700 Td <01020304> Tj ET", Encoding=encoding)
    assert lines_of(backup, pdf) == ["office"]
    assert backup.unopened() == {}


def test_text_beside_the_page_is_found(backup):
    def page(canvas):
        canvas.setTitle("Harbour report")
        canvas.bookmarkPage("here")
        canvas.addOutlineEntry("Chapter of tides", "here")
        canvas.beginForm("letterhead")
        canvas.drawString(72, 800, "inside a form object")
        canvas.endForm()
        canvas.doForm("letterhead")
        canvas.acroForm.textfield(name="town", value="typed into a field", x=72, y=600)

    writer = edit(drawn("first page", page))
    writer.add_annotation(1, Text(rect=(50, 50, 90, 90), text="a remark from Zürich"))
    writer.add_attachment("notes.txt", b"an attached sentence\n")
    writer.add_attachment("inner.pdf", drawn("", "a nested page"))
    (backup.source / "a.pdf").write_bytes(saved(writer))
    for phrase in ["inside a form object", "typed into a field", "a remark from Zürich"]:
        assert backup.find(phrase) == {("a.pdf", "page 2")}
    for phrase in ["Harbour report", "Chapter of tides"]:
        assert backup.find(phrase) == {("a.pdf", None)}
    assert backup.find("an attached sentence") == {("a.pdf{notes.txt}", None)}
    assert backup.find("a nested page") == {("a.pdf{inner.pdf}", "page 2")}


def test_only_a_password_for_reading_keeps_a_file_closed(backup):
    ciphers = ["RC4-40", "RC4-128", "AES-128", "AES-256"]
    for cipher in ciphers:
        for kind, password in [("open", ""), ("closed", "secret")]:
            writer = edit(drawn("guarded lantern"))
            writer.encrypt(password, "owner", algorithm=cipher)
            (backup.source / f"{kind}-{cipher}.pdf").write_bytes(saved(writer))
    assert backup.find("guarded lantern") == {(f"open-{cipher}.pdf", "page 1") for cipher in ciphers}
    assert backup.unopened() == {f"closed-{cipher}.pdf": "encrypted" for cipher in ciphers}


def test_pages_whose_text_cannot_be_read_are_reported(backup):
    def stamped(canvas):
        picture(canvas)
        canvas.drawString(280, 20, "Page 1")

    def recognised(canvas):
        picture(canvas)
        canvas.drawString(72, 700, "recognised words", mode=3)

    unknown = glyph_names(1, ["g7", "g8", "g9"])
    files = {
        "scan.pdf": drawn(picture),
        "stamped.pdf": drawn(stamped),
        "mixed.pdf": drawn("typed words", picture),
        "glyphs.pdf": with_instructions(b"BT /F1 12 Tf 72 700 Td <010203> Tj ET", Encoding=unknown),
    }
    for name, pdf in {**files, "recognised.pdf": drawn(recognised)}.items():
        (backup.source / name).write_bytes(pdf)
    assert backup.unopened() == dict.fromkeys(files, "no_text")
    assert backup.find("typed words") == {("mixed.pdf", "page 1")}
    assert backup.find("recognised words") == {("recognised.pdf", "page 1")}


def test_damage_is_reported_if_it_loses_something(backup):
    whole = drawn("first lantern", "second meadow", "third orchard")
    last_stream = whole.rindex(b"\nstream\n")
    files = {
        "wrong-table.pdf": re.sub(rb"startxref\s+\d+", b"startxref\n17", whole),
        "no-table.pdf": whole[: whole.rindex(b"\nxref") + 30],
        "cut.pdf": whole[: last_stream + 20],
        "garbled.pdf": whole[: last_stream + 30] + b"!" * 20 + whole[last_stream + 50 :],
    }
    for name, pdf in files.items():
        (backup.source / name).write_bytes(pdf)
    assert backup.find("second meadow") == {(name, "page 2") for name in files}
    assert backup.find("third orchard") == {("wrong-table.pdf", "page 3"), ("no-table.pdf", "page 3")}
    assert backup.unopened() == {"cut.pdf": "broken", "garbled.pdf": "broken"}


def test_no_cut_hides_text_in_silence(backup):
    whole = drawn("first lantern", "second meadow")
    names = set()
    for length in range(20, len(whole), 37):
        names.add(f"{length}.pdf")
        (backup.source / f"{length}.pdf").write_bytes(whole[:length])
    found = {name for name, _ in backup.find("second meadow")}
    assert found
    assert found | set(backup.unopened()) == names


def test_a_form_that_calls_itself_is_drawn_once(backup):
    def page(canvas):
        canvas.beginForm("loop")
        canvas.drawString(72, 700, "round and round")
        canvas.doForm("loop")
        canvas.endForm()
        canvas.doForm("loop")

    (backup.source / "a.pdf").write_bytes(drawn(page))
    assert len([found for found in backup.objects("round and") if found["type"] == "match"]) == 1
