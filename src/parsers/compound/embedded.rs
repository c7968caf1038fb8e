//! Tells what a storage holds, and gives the objects that are embedded in a document as members.

use super::streams::OleStreams;
use crate::parsers::{Contents, Parsed, ole_package};

const NATIVE_DATA: &str = "\u{1}Ole10Native";

#[derive(Clone, Copy)]
pub enum OleKind {
    Doc,
    /// A workbook in the stream of this name.
    Xls(&'static str),
    Ppt,
    Msg,
    Encrypted,
    /// A file of another format in the stream of this name.
    Wrapper(&'static str),
    /// A picture or an equation, which has no words to search.
    Picture,
    Unknown,
}

impl OleKind {
    pub fn of(streams: &mut OleStreams, storage: &str) -> Self {
        let by_stream = [
            ("EncryptedPackage", Self::Encrypted),
            ("\tDRMContent", Self::Encrypted),
            ("WordDocument", Self::Doc),
            ("Workbook", Self::Xls("Workbook")),
            ("Book", Self::Xls("Book")),
            ("PowerPoint Document", Self::Ppt),
            ("__properties_version1.0", Self::Msg),
            ("Package", Self::Wrapper("Package")),
            ("package_stream", Self::Wrapper("package_stream")),
            ("Equation Native", Self::Picture),
        ];
        for (name, kind) in by_stream {
            if streams.has(&format!("{storage}/{name}")) {
                return kind;
            }
        }
        if is_picture(streams, storage) {
            return Self::Picture;
        }
        if streams.has(&format!("{storage}/{NATIVE_DATA}")) {
            return Self::Wrapper(NATIVE_DATA);
        }
        // Acrobat keeps a whole PDF in a stream whose name other programs use for formats of their own.
        match streams.read(&format!("{storage}/CONTENTS")) {
            Ok(bytes) if bytes.starts_with(b"%PDF") => Self::Wrapper("CONTENTS"),
            _ => Self::Unknown,
        }
    }
}

fn is_picture(streams: &mut OleStreams, storage: &str) -> bool {
    const CLASSES: [&str; 5] = ["PBrush", "Paint.Picture", "MSPhotoEd", "MS_ClipArt", "StaticDib"];
    let description = streams.read(&format!("{storage}/\u{1}CompObj")).unwrap_or_default();
    CLASSES.iter().any(|class| memchr::memmem::find(&description, class.as_bytes()).is_some())
}

/// Word keeps its objects in one storage, and Excel has a storage for each at the root.
pub fn give_objects(streams: &mut OleStreams, contents: &mut dyn Contents) -> Parsed {
    let mut storages = streams.names_in("");
    storages.retain(|name| name.starts_with("MBD"));
    storages.extend(streams.names_in("ObjectPool").iter().map(|name| format!("ObjectPool/{name}")));
    storages.retain(|storage| !streams.names_in(storage).is_empty());
    for (index, storage) in storages.iter().enumerate() {
        give_object(streams, storage, &format!("object-{}", index + 1), contents)?;
    }
    Ok(())
}

pub fn give_object(
    streams: &mut OleStreams,
    storage: &str,
    name: &str,
    contents: &mut dyn Contents,
) -> Parsed {
    /// The bytes that give the length of native data.
    const LENGTH_PREFIX: usize = 4;
    let bytes = match OleKind::of(streams, storage) {
        OleKind::Picture => return Ok(()),
        OleKind::Wrapper(NATIVE_DATA) => {
            let data = streams.read(&format!("{storage}/{NATIVE_DATA}"))?;
            return ole_package::give_file(data.get(LENGTH_PREFIX..).unwrap_or_default(), name, contents);
        }
        OleKind::Wrapper(stream) => streams.read(&format!("{storage}/{stream}"))?,
        _ => streams.detach(storage)?,
    };
    contents.member(name.as_bytes(), &mut &bytes[..])
}
