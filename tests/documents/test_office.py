"""Office documents and books, written by real libraries and by LibreOffice."""

import datetime
import io
import re
import subprocess
import zipfile

import docx
import openpyxl
import pptx
import pytest
import xlsxwriter
from docx.opc.packuri import PackURI
from docx.opc.part import Part
from docx.oxml import parse_xml
from ebooklib import epub
from odf import office, table, text
from odf.opendocument import OpenDocumentSpreadsheet, OpenDocumentText
from pptx.chart.data import CategoryChartData
from pptx.enum.chart import XL_CHART_TYPE

RELATIONSHIPS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
NAMESPACES = f"""xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"
    xmlns:m="http://schemas.openxmlformats.org/officeDocument/2006/math" xmlns:r="{RELATIONSHIPS}"
    xmlns:mc="http://schemas.openxmlformats.org/markup-compatibility/2006" """


def rewrite(path, change):
    """Replaces each part of a zip with the (name, bytes) that `change` makes of it."""
    with zipfile.ZipFile(path) as old:
        parts = [change(name, old.read(name)) for name in old.namelist()]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in parts:
            new.writestr(name, data)


def rewrite_part(path, part, change):
    rewrite(path, lambda name, data: (name, change(data) if name == part else data))


def run(words):
    return f'<w:r><w:t xml:space="preserve">{words}</w:t></w:r>'


def write_report(path):
    document = docx.Document()
    document.core_properties.title = "Harbour survey"
    paragraph = document.add_paragraph("The light")
    paragraph.add_run("house").bold = True
    paragraph.add_run(" keeper & his dog")
    document.add_comment(paragraph.runs[1], text="Check the lamp", author="Editor")
    cells = document.add_table(rows=1, cols=2).rows[0].cells
    cells[0].text = "north"
    cells[0].add_paragraph("pier")
    cells[1].text = "closed"
    document.sections[0].header.paragraphs[0].text = "Running head"
    document.sections[0].footer.paragraphs[0].text = "Running foot"
    document.save(path)


def write_accounts(path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet("Dues & fees")
        sheet.write_rich_string("A1", "moor", book.add_format({"bold": True}), "ing")
        sheet.write("B1", 0.1 + 0.2)
        sheet.write("C1", True)
        sheet.write_formula("D1", "=6*7", None, 42)
        sheet.write("A2", datetime.date(2024, 2, 29), book.add_format({"num_format": "yyyy-mm-dd"}))
        sheet.write("B2", 0.125, book.add_format({"num_format": "0.0%"}))
        sheet.write("C2", 1234.5, book.add_format({"num_format": "#,##0.00"}))
        sheet.write_comment("A1", "Paid late")
        other = book.add_worksheet("Fleet")
        other.write_url("A1", "https://example.org/fleet", string="trawler")
        other.insert_textbox("C3", "Boxed remark")
        other.set_header('&L&"Arial,Bold"&12Con&Bfidential&RPage &P')


def write_talk(path):
    talk = pptx.Presentation()
    for title in ["Closing words", "Opening words"]:
        slide = talk.slides.add_slide(talk.slide_layouts[5])
        slide.shapes.title.text = title
        slide.notes_slide.notes_text_frame.text = f"Whisper the {title.split()[0].lower()}"
    data = CategoryChartData()
    data.categories = ["Herring", "Mackerel"]
    data.add_series("Tonnes", [3, 4])
    chart = slide.shapes.add_chart(XL_CHART_TYPE.PIE, 0, 0, 3_000_000, 3_000_000, data).chart
    chart.chart_title.text_frame.text = "Yearly catch"
    # The order of the slides now differs from that of their parts.
    order = talk.slides._sldIdLst
    order.append(order[0])
    talk.save(path)


def write_book(path):
    book = epub.EpubBook()
    book.set_title("Sea stories")
    pages = {}
    for name in ["appendix", "ending", "opening"]:
        pages[name] = epub.EpubHtml(file_name=f"text/the {name}.xhtml")
        pages[name].content = f"<p>Here is th<i>e</i> {name}.</p>"
        book.add_item(pages[name])
    book.add_item(epub.EpubNcx())
    book.spine = [pages["opening"], pages["ending"]]
    epub.write_epub(path, book)


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    """A folder with the OpenDocument files that LibreOffice makes of our report, accounts and talk."""
    folder = tmp_path_factory.mktemp("converted")
    for write, name, kind in [
        (write_report, "report.docx", "odt"),
        (write_accounts, "accounts.xlsx", "ods"),
        (write_talk, "talk.pptx", "odp"),
    ]:
        write(folder / name)
        profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
        command = ["soffice", profile, "--headless", "--convert-to", kind, name]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder


def test_docx_gives_its_body_and_then_all_around_it(backup):
    write_report(backup.source / "report.docx")
    lines = backup.text("report.docx").splitlines()
    assert lines[:2] == ["The lighthouse keeper & his dog", "north pier\tclosed"]
    assert {"Running head", "Running foot", "Check the lamp", "Editor", "Harbour survey"} <= set(lines)
    assert backup.find("lighthouse keeper") == {("report.docx", None)}
    assert backup.unopened() == {}


def test_docx_keeps_a_sentence_whole_around_what_interrupts_it(backup):
    document = docx.Document()
    link = document.part.relate_to("https://example.org/tides", f"{RELATIONSHIPS}/hyperlink", True)
    box = f"<w:txbxContent><w:p>{run('Boxed text')}</w:p></w:txbxContent>"
    deletions = [f"<w:del><w:r><w:delText>{piece}</w:delText></w:r></w:del>" for piece in ("eb", "b")]
    paragraphs = [
        f"{run('High ti')}{''.join(deletions)}<w:ins>{run('de')}</w:ins>",
        f"""{run("an")}<w:r><mc:AlternateContent><mc:Choice><w:drawing>{box}</w:drawing></mc:Choice>
            <mc:Fallback><w:pict>{box}</w:pict></mc:Fallback></mc:AlternateContent></w:r>{run("chor")}""",
        f'<w:hyperlink r:id="{link}">{run("See")}</w:hyperlink>{run(" below")}',
        f"{run('A ')}<w:sdt><w:sdtPr><w:text/></w:sdtPr><w:sdtContent>{run('pilot')}</w:sdtContent></w:sdt>",
        f"""<w:r><w:fldChar/><w:instrText>HYPERLINK "https://exam</w:instrText></w:r>
            <w:r><w:instrText>ple.org/field"</w:instrText><w:fldChar/></w:r>{run("Field")}""",
        """<m:oMath><m:r><m:t>f</m:t></m:r><m:d><m:e><m:sSup><m:e><m:r><m:t>x</m:t></m:r></m:e>
            <m:sup><m:r><m:t>2</m:t></m:r></m:sup></m:sSup></m:e></m:d></m:oMath>""",
    ]
    for paragraph in paragraphs:
        document.element.body.sectPr.addprevious(parse_xml(f"<w:p {NAMESPACES}>{paragraph}</w:p>"))
    document.save(backup.source / "a.docx")
    assert backup.text("a.docx").splitlines()[:10] == [
        "High tide",
        "ebb",
        "anchor",
        "Boxed text",
        "See below",
        "https://example.org/tides",
        "A pilot",
        "Field",
        "https://example.org/field",
        "f(x2)",
    ]


def test_docx_has_footnotes_and_members(backup):
    document = docx.Document()
    inner = io.BytesIO()
    write_accounts(inner)
    notes = (
        f"<w:footnotes {NAMESPACES}><w:footnote><w:p>{run('Small print')}</w:p></w:footnote></w:footnotes>"
    )
    for name, kind, data in [
        ("notes.xml", "footnotes", notes.encode()),
        ("chunk.html", "aFChunk", b"<html><p>Pas<b>ted</b> page</p></html>"),
        ("inner.xlsx", "package", inner.getvalue()),
    ]:
        part = Part(PackURI(f"/word/{name}"), "application/octet-stream", data)
        document.part.relate_to(part, f"{RELATIONSHIPS}/{kind}")
    document.save(backup.source / "a.docx")
    assert backup.find("Small print") == {("a.docx", None)}
    assert backup.find("Pasted page") == {("a.docx{word/chunk.html}", None)}
    assert backup.find("trawler") == {("a.docx{word/inner.xlsx}", "sheet Fleet")}


def test_strict_docx_with_other_names_and_in_utf16(backup):
    def disguise(name, data):
        data = data.replace(
            RELATIONSHIPS.encode(), b"http://purl.oclc.org/ooxml/officeDocument/relationships"
        )
        data = data.replace(b"word/document.xml", b"word/Main%20Part.xml")
        if name == "word/document.xml":
            markup = re.sub(r"\bw(?=[:=])", "other", data.decode())
            data = markup.replace("UTF-8", "UTF-16").encode("utf-16")
        return name.replace("document.xml", "main part.xml"), data

    write_report(backup.source / "report")
    rewrite(backup.source / "report", disguise)
    assert backup.find("lighthouse keeper") == backup.find("Running foot") == {("report", None)}


def test_xlsx_gives_cells_as_they_are_shown(backup):
    write_accounts(backup.source / "a.xlsx")
    lines = backup.text("a.xlsx").splitlines()
    assert "mooring\t0.3\tTRUE\t42" in lines
    assert "2024-02-29\t12.5%\t1,234.50 (1234.5)" in lines
    for keyword in ["mooring", "Paid late", "Dues & fees"]:
        assert backup.find(keyword) == {("a.xlsx", "sheet Dues & fees")}
    for keyword in ["trawler", "example.org/fleet", "Boxed remark", "Confidential"]:
        assert backup.find(keyword) == {("a.xlsx", "sheet Fleet")}


def test_xlsx_with_inline_strings_phonetic_runs_and_dates_from_1904(backup):
    with xlsxwriter.Workbook(backup.source / "inline.xlsx", {"constant_memory": True}) as book:
        book.add_worksheet().write_row(0, 0, ["in\rline", "literal_x0041_"])
    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book.active.append(["東京", datetime.datetime(2001, 2, 3, 4, 5, 6), datetime.time(7, 8), "=1+2"])
    book.save(backup.source / "mac.xlsx")
    phonetic = "<r><t>東</t></r><rPh><t>トウ</t></rPh><r><t>京</t></r>".encode()
    rewrite(
        backup.source / "mac.xlsx", lambda name, data: (name, data.replace("<t>東京</t>".encode(), phonetic))
    )
    assert "in line\tliteral_x0041_" in backup.text("inline.xlsx").splitlines()
    assert "東京\t2001-02-03 04:05:06\t07:08:00\t=1+2" in backup.text("mac.xlsx").splitlines()


def test_pptx_numbers_slides_as_they_are_shown(backup):
    write_talk(backup.source / "a.pptx")
    for keyword in ["Opening words", "Whisper the opening", "Yearly catch"]:
        assert backup.find(keyword) == {("a.pptx", "slide 1")}
    for keyword in ["Closing words", "Whisper the closing"]:
        assert backup.find(keyword) == {("a.pptx", "slide 2")}
    assert ("a.pptx", "slide 1") in backup.find("Mackerel")
    assert backup.find("Click to edit") == set()


def test_opendocument_files_from_libreoffice(backup, converted):
    for path in converted.glob("*.od?"):
        (backup.source / path.name).write_bytes(path.read_bytes())
    lines = set(backup.text("report.odt").splitlines())
    assert {"The lighthouse keeper & his dog", "north pier\tclosed", "Check the lamp"} <= lines
    assert {"Running head", "Running foot", "Harbour survey"} <= lines
    assert "2024-02-29\t12.5%\t1,234.50 (1234.5)" in backup.text("accounts.ods").splitlines()
    assert backup.find("mooring") == backup.find("Paid late") == {("accounts.ods", "sheet Dues & fees")}
    assert backup.find("Boxed remark") == {("accounts.ods", "sheet Fleet")}
    assert backup.find("Yearly catch") == backup.find("Opening words") == {("talk.odp", "slide 1")}
    assert backup.find("Whisper the closing") == {("talk.odp", "slide 2")}
    assert backup.find("Click to") == set()
    assert backup.unopened() == {}


def test_odt_puts_notes_and_links_after_their_paragraph(backup):
    document = OpenDocumentText()
    paragraph = text.P(text="Slack")
    note = text.Note(noteclass="footnote")
    note.addElement(text.NoteCitation(text="1"))
    note.addElement(text.NoteBody())
    note.lastChild.addElement(text.P(text="Twice a day"))
    for element in [note, text.S(c=2), text.A(href="https://example.org/", text="water")]:
        paragraph.addElement(element)
    document.text.addElement(paragraph)
    document.save(str(backup.source / "a.odt"))
    assert backup.text("a.odt") == "Slack  water\nTwice a day\nhttps://example.org/\n"


def test_ods_does_not_expand_empty_repeats(backup):
    sheet = table.Table(name="Wide")
    sheet.addElement(table.TableRow(numberrowsrepeated=1_000_000))
    sheet.lastChild.addElement(table.TableCell(numbercolumnsrepeated=16_000))
    row = table.TableRow()
    row.addElement(table.TableCell(valuetype="float", value=7, numbercolumnsrepeated=3))
    row.addElement(table.TableCell(numbercolumnsrepeated=16_000))
    row.addElement(table.TableCell(valuetype="date", datevalue="2020-01-02"))
    row.lastChild.addElement(office.Annotation())
    row.lastChild.lastChild.addElement(text.P(text="Launch day"))
    row.lastChild.addElement(text.P(text="2 Jan"))
    sheet.addElement(row)
    document = OpenDocumentSpreadsheet()
    document.spreadsheet.addElement(sheet)
    document.save(str(backup.source / "a.ods"))
    assert backup.text("a.ods").splitlines()[-3:] == ["Wide", "7\t7\t7\t2 Jan (2020-01-02)", "Launch day"]


def test_epub_is_one_text_in_reading_order(backup):
    write_book(backup.source / "a.epub")
    lines = backup.text("a.epub").splitlines()
    assert lines[:3] == ["Here is the opening.", "Here is the ending.", "Here is the appendix."]
    assert "Sea stories" in lines
    assert backup.find("the ending") == {("a.epub", None)}


def test_encrypted_documents_are_reported(backup):
    for name, algorithm, part in [
        ("locked.epub", "http://www.w3.org/2001/04/xmlenc#aes128-cbc", "EPUB/text/the%20ending.xhtml"),
        ("fonts.epub", "http://www.idpf.org/2008/embedding", "EPUB/serif.otf"),
    ]:
        write_book(backup.source / name)
        with zipfile.ZipFile(backup.source / name, "a") as book:
            book.writestr(
                "META-INF/encryption.xml",
                f"""<encryption><EncryptedData><EncryptionMethod Algorithm="{algorithm}"/>
                <CipherData><CipherReference URI="{part}"/></CipherData></EncryptedData></encryption>""",
            )
    OpenDocumentText().save(str(backup.source / "locked.odt"))
    end = b"</manifest:manifest>"
    entry = b'<manifest:file-entry manifest:full-path="content.xml"><manifest:encryption-data/>'
    entry += b"</manifest:file-entry>"
    rewrite_part(
        backup.source / "locked.odt", "META-INF/manifest.xml", lambda xml: xml.replace(end, entry + end)
    )
    assert backup.unopened() == {"locked.epub": "encrypted", "locked.odt": "encrypted"}
    assert backup.find("the opening") == {("locked.epub", None), ("fonts.epub", None)}


def test_a_broken_part_is_reported_and_the_others_are_read(backup):
    write_report(backup.source / "a.docx")
    rewrite_part(backup.source / "a.docx", "word/document.xml", lambda xml: xml[: xml.index(b"closed")])
    write_accounts(backup.source / "a.xlsx")
    rewrite_part(backup.source / "a.xlsx", "xl/worksheets/sheet1.xml", lambda _: b"not xml")
    write_talk(backup.source / "a.pptx")
    rewrite_part(backup.source / "a.pptx", "ppt/presentation.xml", lambda _: b"<")
    assert backup.unopened() == {"a.docx": "broken", "a.xlsx": "broken", "a.pptx": "broken"}
    assert backup.find("north pier") == backup.find("Running foot") == {("a.docx", None)}
    assert backup.find("trawler") == {("a.xlsx", "sheet Fleet")}
    assert {name for name, _ in backup.find("Closing words")} == {"a.pptx"}


def test_other_packages_are_plain_zips_and_xlsb_is_reported(backup):
    relationship = '<Relationships><Relationship Id="a" Type="{}" Target="/{}"/></Relationships>'
    for name, kind, part in [
        ("a.nupkg", "http://schemas.microsoft.com/packaging/2010/07/manifest", "a.nuspec"),
        ("a.xlsb", f"{RELATIONSHIPS}/officeDocument", "xl/workbook.bin"),
    ]:
        with zipfile.ZipFile(backup.source / name, "w", zipfile.ZIP_DEFLATED) as package:
            package.writestr("_rels/.rels", relationship.format(kind, part))
            package.writestr(part, "packaged words " * 9)
    assert ("a.nupkg{a.nuspec}", None) in backup.find("words packaged words")
    assert backup.unopened() == {"a.xlsb": "unsupported"}
