//! Lines that are formatted on the pool come out as if one thread had printed them.

use super::{holding, lines, search};

#[test]
fn large_and_small_files_keep_their_order_whatever_fits_in_memory() {
    let line = |number: usize| match number {
        // It covers a place at which the file is divided.
        9000 => format!("key {}\n", "long ".repeat(150_000)),
        _ if number.is_multiple_of(7) => format!("other {number}\n"),
        _ => format!("key {number:x} {}\n", "text ".repeat(number % 40)),
    };
    let mut files = vec![("large".to_string(), String::from_iter((0..30_000).map(line)))];
    files.extend((0..300).map(|number| (format!("small{number:03}"), line(number) + &line(number + 1))));
    let sandbox = holding(&Vec::from_iter(files.iter().map(|(name, text)| (&**name, text.as_bytes()))));
    let mut expected = Vec::new();
    let mut counts = Vec::new();
    for (name, text) in &files {
        let found = (1..).zip(text.lines()).filter(|(_, line)| line.contains("key"));
        counts.push(format!("{name}:{}", found.clone().count()));
        expected.extend(found.map(|(number, line)| format!("{name}:{number}:{line}")));
    }
    // With the least memory, the text of some portions is too much for their tasks.
    for resources in [["--threads=4", "--memory=256M"], ["--threads=1", "--memory=16M"]] {
        assert!(lines(&sandbox, &[resources[0], resources[1], "key"]) == expected);
        assert_eq!(lines(&sandbox, &[resources[0], resources[1], "-c", "key"]), counts);
    }
    // These are compared with the naive search, which formats on one thread.
    search(&sandbox, &["-C1", "other"]).exits(0);
    assert_eq!(search(&sandbox, &["--json", "key"]).summary()["matches"], expected.len());
}
