//! Searches inside files. The readers of each format are tested in `tests/documents`, on what real
//! libraries write. These tests are about everything around them.

mod cache;
mod closed;
mod flags;
mod index;
mod loose;

use crate::sandbox::Sandbox;
use std::io::Write;
use std::process::{Command, Stdio};

/// What a real program makes of `input`.
fn filter(program: &str, input: impl AsRef<[u8]>) -> Vec<u8> {
    let mut child = Command::new(program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let input = input.as_ref();
    std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input).unwrap());
        child.wait_with_output().unwrap().stdout
    })
}

fn gzip(input: impl AsRef<[u8]>) -> Vec<u8> {
    filter("gzip", input)
}

fn tar(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (name, bytes) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        builder.append_data(&mut header, name, *bytes).unwrap();
    }
    builder.into_inner().unwrap()
}

/// A document whose source does not hold its words, because each has a change of style in it.
fn rtf(text: &str) -> Vec<u8> {
    let styled: String = text.chars().map(|c| format!("{{\\b {c}}}")).collect();
    format!("{{\\rtf1\\ansi {styled}\\par}}").into()
}

/// A PDF of these objects, numbered from 1, of which the first is its catalogue.
fn pdf(objects: &[String]) -> Vec<u8> {
    let mut file = String::from("%PDF-1.4\n");
    let mut table = format!("xref\n0 {}\n0000000000 65535 f \n", objects.len() + 1);
    for (index, object) in objects.iter().enumerate() {
        table += &format!("{:010} 00000 n \n", file.len());
        file += &format!("{} 0 obj\n{object}\nendobj\n", index + 1);
    }
    let trailer =
        format!("trailer\n<< /Root 1 0 R /Size {} >>\nstartxref\n{}\n%%EOF\n", objects.len() + 1, file.len());
    (file + &table + &trailer).into()
}

fn pdf_stream(entries: &str, content: &str) -> String {
    format!("<< {entries} /Length {} >>\nstream\n{content}\nendstream", content.len())
}

/// A PDF with one line on each page.
fn pdf_of_pages(lines: &[&str]) -> Vec<u8> {
    let kids: Vec<_> = (0..lines.len()).map(|page| format!("{} 0 R", 3 + 2 * page)).collect();
    let font = "/Resources << /Font << /F << /Type /Font /Subtype /Type1 /BaseFont /Helvetica >> >> >>";
    let mut objects = vec![
        "<< /Type /Catalog /Pages 2 0 R >>".into(),
        format!("<< /Type /Pages /Count {} /Kids [{}] >>", lines.len(), kids.join(" ")),
    ];
    for line in lines {
        let contents = objects.len() + 2;
        objects.push(format!(
            "<< /Type /Page /Parent 2 0 R /MediaBox [0 0 600 800] {font} /Contents {contents} 0 R >>"
        ));
        objects.push(pdf_stream("", &format!("BT /F 12 Tf 50 700 Td <{}> Tj ET", hex::encode(line))));
    }
    pdf(&objects)
}

fn backed_up(files: &[(&str, &[u8])]) -> Sandbox {
    let sandbox = Sandbox::new();
    for (name, bytes) in files {
        sandbox.write(format!("src/{name}"), bytes);
    }
    sandbox.backup(&["src"]);
    sandbox
}

/// The lines that a command prints, from the names of the files on.
fn lines(sandbox: &Sandbox, arguments: &[&str]) -> Vec<String> {
    let text = sandbox.run(arguments).text();
    text.lines().map(|line| line.split_once("/src/").map_or(line, |(_, rest)| rest).to_string()).collect()
}
