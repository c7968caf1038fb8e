"""Web pages are searched as a browser shows them."""

import codecs


def lines_of(backup, body):
    (backup.source / "page.html").write_text(f"<!DOCTYPE html><html>{body}</html>", encoding="utf-8")
    return backup.text("page.html").splitlines()


def test_inline_tags_keep_words_whole_and_blocks_end_lines(backup):
    body = """<head><title>Tide &amp; time</title><style>p { color: teal }</style></head>
        <h1>Har<b>bour</b>   dues</h1><p>Caf&eacute; on the
        <i>quay</i>&#x21;<p>first<br>second<!-- remark --><ul><li>rope<li>tar</ul>
        <script>if (a < b) document.write("<p>scripted</p>")</script><pre>two  spaces\n  indented</pre>"""
    assert lines_of(backup, body) == [
        "Tide & time",
        "Harbour dues",
        "Café on the quay!",
        "first",
        "second",
        "rope",
        "tar",
        "two  spaces",
        "  indented",
    ]
    assert backup.find("Harbour dues") == {("page.html", None)}
    assert backup.find("scripted") == {("page.html", None)}


def test_a_table_row_is_one_line(backup):
    body = "<table><tr><th>port<th>berths\n<tr><td><p>Leith</p><p>east</p><td><div>12</div></table>after"
    assert lines_of(backup, body) == ["port\tberths", "Leith east\t12", "after"]


def test_text_in_attributes_follows_its_paragraph(backup):
    body = """<p>A <img alt="red buoy" src="b.png"> marks the <a href="https://example.org/?a&amp;b">wreck</a>
        <p><ruby>東<rp>(<rt>とう<rp>)</rp>京<rt>きょう</ruby>
        <form><input value="typed in"><input value="token" type="hidden"><textarea><b>note</textarea>"""
    assert lines_of(backup, body) == [
        "A marks the wreck",
        "red buoy",
        "https://example.org/?a&b",
        "東京",
        "とう",
        "きょう",
        "typed in",
        "<b>note",
    ]


def test_xhtml_loses_no_text_to_empty_elements_or_cdata(backup):
    body = '<head><title/><script src="a.js"/><style/></head><p>one <![CDATA[a > b]]> two</p>'
    assert lines_of(backup, body) == ["one a > b two"]


def test_character_sets(backup):
    page = "<!DOCTYPE html><html><head>{}</head><p>{}</p></html>"
    western = page.format("", "œu<b>vre</b> café")
    russian = "при<b>чал</b>"
    content_type = '<meta http-equiv="Content-Type" content="text/html; charset=windows-1251">'
    files = {
        "utf8.html": western.encode(),
        "undeclared.html": western.encode("cp1252"),
        "late.html": page.format("<!--" + " " * 100_000 + "-->", "œu<b>vre</b> café").encode("cp1252"),
        "utf16.html": codecs.BOM_UTF16_BE + western.encode("utf-16-be"),
        "meta.html": page.format("<meta charset=koi8-r>", russian).encode("koi8-r"),
        "equiv.html": page.format(content_type, russian).encode("cp1251"),
        "xml.html": ('<?xml version="1.0" encoding="ISO-8859-5"?>' + page.format("", russian)).encode(
            "iso8859-5"
        ),
    }
    for name, data in files.items():
        (backup.source / name).write_bytes(data)
    names = ["utf8.html", "undeclared.html", "late.html", "utf16.html"]
    assert backup.find("œuvre café") == {(name, None) for name in names}
    assert backup.find("причал") == {("meta.html", None), ("equiv.html", None), ("xml.html", None)}


def test_a_long_paragraph_is_whole(backup):
    words = " ".join(f"größe{number}" for number in range(30_000))
    assert lines_of(backup, f"<p>{words}") == [words]
