//! The names by which a zip shows that it is a document.

pub const MEDIA_TYPE: &str = "mimetype";
pub const CONTENT_TYPES: &str = "[Content_Types].xml";
pub const ROOT_RELATIONSHIPS: &str = "_rels/.rels";
pub const ODF_MANIFEST: &str = "META-INF/manifest.xml";
pub const EPUB_CONTAINER: &str = "META-INF/container.xml";

/// The parts that say what kind of document a zip is.
pub const LABELS: [&str; 5] = [MEDIA_TYPE, CONTENT_TYPES, ROOT_RELATIONSHIPS, ODF_MANIFEST, EPUB_CONTAINER];
