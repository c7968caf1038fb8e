//! The baseline for the term index: tantivy with one document for each file, duplicates included.
//!
//!     cargo bench --bench naive_index -- TERM DIRECTORY...
//!
//! It keeps frequencies and no positions, as `dedup index` does. The index is held in memory, so the
//! time includes no writing to disk. Files with a NUL in their first 8 KiB are skipped as binary.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{env, fs};
use tantivy::collector::DocSetCollector;
use tantivy::directory::RamDirectory;
use tantivy::query::QueryParser;
use tantivy::schema::{IndexRecordOption, STORED, Schema, TextFieldIndexing, TextOptions};
use tantivy::tokenizer::{LowerCaser, SimpleTokenizer, TextAnalyzer};
use tantivy::{Index, IndexSettings, IndexWriter, TantivyDocument, doc};

const WRITER_MEMORY: usize = 256 << 20;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn walk(directory: &Path, visit: &mut impl FnMut(&Path) -> Result<()>) -> Result<()> {
    for entry in fs::read_dir(directory).map_err(|e| format!("{}: {e}", directory.display()))? {
        let entry = entry?;
        match entry.file_type()? {
            kind if kind.is_dir() => walk(&entry.path(), visit)?,
            kind if kind.is_file() => visit(&entry.path())?,
            _ => {}
        }
    }
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<PathBuf> = env::args_os().skip(1).filter(|a| a != "--bench").map(Into::into).collect();
    let Some((term, directories)) = arguments.split_first() else {
        println!("nothing to measure; use `cargo bench --bench naive_index -- TERM DIRECTORY...`");
        return Ok(());
    };
    let mut schema = Schema::builder();
    let indexing =
        TextFieldIndexing::default().set_tokenizer("words").set_index_option(IndexRecordOption::WithFreqs);
    let body = schema.add_text_field("body", TextOptions::default().set_indexing_options(indexing));
    let name = schema.add_text_field("path", STORED);

    let start = Instant::now();
    let index = Index::create(RamDirectory::create(), schema.build(), IndexSettings::default())?;
    let words = TextAnalyzer::builder(SimpleTokenizer::default()).filter(LowerCaser).build();
    index.tokenizers().register("words", words);
    let mut writer: IndexWriter = index.writer(WRITER_MEMORY)?;
    let (mut files, mut bytes, mut skipped) = (0u64, 0, 0u64);
    let mut add = |path: &Path| {
        let content = fs::read(path).map_err(|e| format!("{}: {e}", path.display()))?;
        if content[..content.len().min(8 << 10)].contains(&0) {
            skipped += 1;
            return Ok(());
        }
        (files, bytes) = (files + 1, bytes + content.len());
        writer.add_document(
            doc!(name => &*path.to_string_lossy(), body => &*String::from_utf8_lossy(&content)),
        )?;
        Ok(())
    };
    directories.iter().try_for_each(|directory| walk(directory, &mut add))?;
    writer.commit()?;
    writer.wait_merging_threads()?;
    let seconds = start.elapsed().as_secs_f64();

    let start = Instant::now();
    let searcher = index.reader()?.searcher();
    // This tokenizer ends a word at an underscore, so the parts of the term are sought together.
    let mut parser = QueryParser::for_index(&index, vec![body]);
    parser.set_conjunction_by_default();
    let query = parser.parse_query(&term.to_string_lossy().replace('_', " "))?;
    let found = searcher.search(&query, &DocSetCollector)?;
    found.iter().try_for_each(|&address| searcher.doc::<TantivyDocument>(address).map(drop))?;
    println!("lookup seconds: {:.4}", start.elapsed().as_secs_f64());
    println!("files found: {}", found.len());

    let size = searcher.space_usage()?.total().get_bytes();
    println!("files: {files}, with {bytes} bytes; {skipped} skipped as binary");
    println!("seconds: {seconds:.2}");
    println!("index bytes: {size}");
    Ok(())
}
