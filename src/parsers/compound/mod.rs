//! OLE compound files: small file systems that hold the older formats of Office.
//!
//! All start with the same bytes, so the names of their streams tell which format they hold.

mod bytes;
mod doc;
mod embedded;
mod msg;
mod ppt;
mod streams;
mod summary;
mod xls;

use crate::parsers::{Contents, Parsed, Reason, Seekable, Stop};
use embedded::OleKind;
use streams::OleStreams;

pub fn read(input: &mut dyn Seekable, contents: &mut dyn Contents) -> Parsed {
    let streams = &mut OleStreams::open(input)?;
    // PowerPoint embeds such empty files.
    if streams.names_in("").is_empty() {
        return Ok(());
    }
    let kind = OleKind::of(streams, "");
    // The properties come first, because they belong to no sheet or slide.
    summary::write(streams, contents)?;
    match kind {
        OleKind::Doc => doc::read(streams, contents),
        OleKind::Xls(name) => xls::read(&streams.read(name)?, contents),
        OleKind::Ppt => ppt::read(streams, contents),
        OleKind::Msg => msg::read(streams, contents),
        OleKind::Encrypted => return Err(Stop::because(Reason::Encrypted, "a protected Office document")),
        OleKind::Unknown => return Err(Stop::because(Reason::Unsupported, "an OLE file of an unknown kind")),
        OleKind::Wrapper(_) | OleKind::Picture => embedded::give_object(streams, "", "object", contents),
    }?;
    embedded::give_objects(streams, contents)?;
    streams.check_whole()
}
