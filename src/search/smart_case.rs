//! ripgrep's smart case: any case matches, unless a keyword has a capital letter.

use crate::text::encoding::utf8_or_legacy;
use regex_syntax::ast::{self, Ast, ClassSetItem};

/// The characters of the patterns that stand for themselves. The `W` of `\W` is not among them.
#[derive(Default)]
struct Literals(String);

impl ast::Visitor for &mut Literals {
    type Output = ();
    type Err = ();

    fn finish(self) -> Result<(), ()> {
        Ok(())
    }

    fn visit_pre(&mut self, node: &Ast) -> Result<(), ()> {
        if let Ast::Literal(literal) = node {
            self.0.push(literal.c);
        }
        Ok(())
    }

    fn visit_class_set_item_pre(&mut self, item: &ClassSetItem) -> Result<(), ()> {
        match item {
            ClassSetItem::Literal(literal) => self.0.push(literal.c),
            ClassSetItem::Range(range) => self.0.extend([range.start.c, range.end.c]),
            _ => {}
        }
        Ok(())
    }
}

/// Whether smart case ignores case for these keywords. It decides once for all of them.
pub fn ignores_case(keywords: &[Vec<u8>], is_regex: bool) -> bool {
    let mut literals = Literals::default();
    for keyword in keywords {
        let text = utf8_or_legacy(keyword);
        if !is_regex {
            literals.0 += &text;
        } else if let Ok(parsed) = ast::parse::Parser::new().parse(&text) {
            // This visitor never fails, and a bad pattern is the matcher's to report.
            let _ = ast::visit(&parsed, &mut literals);
        }
    }
    !literals.0.is_empty() && !literals.0.chars().any(char::is_uppercase)
}
