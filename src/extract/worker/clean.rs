//! Removes from a document's text what a reader does not see, and would not type.

#[derive(Default)]
pub struct TextCleaner {
    is_after_cr: bool,
}

impl TextCleaner {
    /// Appends the next part of a text to `out`.
    pub fn clean(&mut self, text: &str, out: &mut String) {
        if text.is_ascii() && !self.is_after_cr && memchr::memchr2(b'\r', 0, text.as_bytes()).is_none() {
            out.push_str(text);
            return;
        }
        for c in text.chars() {
            let is_after_cr = std::mem::replace(&mut self.is_after_cr, c == '\r');
            match c {
                '\n' if is_after_cr => {}
                '\r' | '\u{2028}' | '\u{2029}' => out.push('\n'),
                // Spaces that do not break, and those of a fixed width.
                '\u{a0}' | '\u{2000}'..='\u{200a}' | '\u{202f}' => out.push(' '),
                // A soft hyphen, and spaces and joiners of no width.
                '\0' | '\u{ad}' | '\u{200b}' | '\u{2060}' | '\u{feff}' => {}
                // A hyphen, and one that does not break.
                '\u{2010}' | '\u{2011}' => out.push('-'),
                '\u{fb00}' => out.push_str("ff"),
                '\u{fb01}' => out.push_str("fi"),
                '\u{fb02}' => out.push_str("fl"),
                '\u{fb03}' => out.push_str("ffi"),
                '\u{fb04}' => out.push_str("ffl"),
                '\u{fb05}' | '\u{fb06}' => out.push_str("st"),
                _ => out.push(c),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ligatures_and_invisible_characters_go_and_a_line_ending_may_be_split_between_parts() {
        let mut cleaner = TextCleaner::default();
        let mut out = String::new();
        for part in ["o\u{fb03}ce\u{a0}hy\u{ad}phen\r", "\nnext\r", "last"] {
            cleaner.clean(part, &mut out);
        }
        assert_eq!(out, "office hyphen\nnext\nlast");
    }
}
