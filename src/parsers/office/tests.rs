//! Damaged documents end in a report, never in a panic.

use crate::parsers::{Contents, Parsed, Section, Stop, Unopened};
use std::io::{Cursor, Read, Write};

#[derive(Clone)]
struct SamplePart {
    name: &'static str,
    bytes: Vec<u8>,
}

#[derive(Default)]
struct CollectedText {
    text: String,
    reports: usize,
}

impl Contents for CollectedText {
    fn section(&mut self, _: Section) -> Parsed {
        Ok(())
    }

    fn text(&mut self, text: &str) -> Parsed {
        self.text.push_str(text);
        Ok(())
    }

    fn member(&mut self, _: &[u8], _: &mut dyn Read) -> Parsed {
        Ok(())
    }

    fn unopened(&mut self, _: Option<&[u8]>, _: Unopened) -> Parsed {
        self.reports += 1;
        Ok(())
    }
}

fn part(name: &'static str, text: &str) -> SamplePart {
    SamplePart { name, bytes: text.into() }
}

/// Each document holds the word "café". Two have a part that refers to itself.
fn samples() -> Vec<Vec<SamplePart>> {
    let root = part("_rels/.rels", "<r><r Type='/officeDocument' Target='./m%61in'/></r>");
    let links = "<r><r Id='a' Type='/worksheet' Target='sheet'/><r Type='/styles' Target='styles'/>\
        <r Type='/sharedStrings' Target='strings'/><r Type='/header' Target='main'/></r>";
    let document = "<document><p><t>ca</t><del><delText>x</delText></del><drawing><docPr descr='&amp;'/>\
        </drawing><t>f&#233;</t><d><e><sym char='41'/></e></d></p><tr><tc><v>1.5</v></tc></tr></document>";
    let sheet = "<w><row><c t='s'><v>0</v></c><c s='0'><v>-1234.5e1</v></c><c s='1'><v>45000.5</v></c></row>\
        <oddHeader>&amp;K00ff00é&amp;12</oddHeader></w>";
    let styles = "<s><numFmt numFmtId='200' formatCode='[$€-1]#,##0.0#,%'/><xf numFmtId='200'/>\
        <xf numFmtId='14'/></s>";
    let content = "<spreadsheet><table name='a'><table-cell value='1' number-columns-repeated='9'><p>café\
        <s c='2'/><frame><object href='.'/><object href='o'/></frame></p></table-cell></table></spreadsheet>";
    let page = "<meta charset=utf-8><table><td><pre>caf&eacute;</pre><ruby>a<rt>b</ruby><![CDATA[é]]>";
    vec![
        vec![root.clone(), part("_rels/main.rels", links), part("main", document)],
        vec![
            root,
            part("_rels/main.rels", links),
            part("main", "<workbook><sheet name='a' r:id='a'/></workbook>"),
            part("sheet", sheet),
            part("styles", styles),
            part("strings", "<sst><si><t>caf_x00E9_</t></si></sst>"),
        ],
        vec![
            part("mimetype", "application/vnd.oasis.opendocument.spreadsheet"),
            part("content.xml", content),
            part("o/content.xml", "<object href='../o'/>"),
        ],
        vec![
            part("mimetype", "application/epub+zip"),
            part("META-INF/container.xml", "<container/>"),
            part("page.html", page),
        ],
    ]
}

fn read(parts: &[SamplePart]) -> CollectedText {
    let mut bytes = Vec::new();
    let mut zip = rawzip::ZipArchiveWriter::new(&mut bytes);
    for part in parts {
        let (mut entry, config) = zip.new_file(part.name).start().unwrap();
        let mut writer = config.wrap(&mut entry);
        writer.write_all(&part.bytes).unwrap();
        let (_, descriptor) = writer.finish().unwrap();
        entry.finish(descriptor).unwrap();
    }
    zip.finish().unwrap();
    let mut collected = CollectedText::default();
    match super::read(&mut Cursor::new(bytes), &mut collected) {
        Ok(()) => {}
        Err(Stop::Unopened(_)) => collected.reports += 1,
        Err(Stop::Cancelled) => panic!("nobody cancelled"),
    }
    collected
}

#[test]
fn damage_to_any_part_leaves_whole_lines() {
    const BYTES: &[u8] = b"<>/&;'\"%_#09e.,-\0\xc3\xff";
    let mut random = fastrand::Rng::with_seed(7);
    for sample in samples() {
        let intact = read(&sample);
        assert!(intact.text.contains("café") && intact.reports == 0, "{}", intact.text);
        for _ in 0..1000 {
            let mut parts = sample.clone();
            let bytes = &mut parts[random.usize(..sample.len())].bytes;
            for _ in 0..random.usize(1..4) {
                let position = random.usize(..bytes.len());
                match random.u8(..8) {
                    0 => bytes.truncate(position + 1),
                    1..4 => bytes.insert(position, BYTES[random.usize(..BYTES.len())]),
                    _ => bytes[position] = BYTES[random.usize(..BYTES.len())],
                }
            }
            let text = read(&parts).text;
            assert!(text.is_empty() || text.ends_with('\n'), "{text}");
        }
    }
}
