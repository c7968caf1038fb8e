//! Parses a spreadsheet's format code, and fills a pattern such as `$#,##0.00` with a number's digits.

use std::iter;

/// Excel allows no longer code. The bound keeps the work for each cell small.
const LONGEST_CODE: usize = 255;

/// The significant digits that a spreadsheet keeps of a number.
const PRECISION: usize = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FormatToken {
    /// A character that is quoted or escaped, and so is shown as it is.
    Literal(char),
    /// Any other character, in lower case.
    Symbol(char),
    /// `[h]`, `[mm]` and the like.
    ElapsedTime,
}

/// The tokens of a code's first section, which is the one for positive numbers.
pub fn tokens(code: &str) -> Vec<FormatToken> {
    let mut tokens = Vec::new();
    let mut characters = code.chars().take(LONGEST_CODE);
    while let Some(character) = characters.next() {
        match character {
            ';' => break,
            '"' => tokens.extend(characters.by_ref().take_while(|&c| c != '"').map(FormatToken::Literal)),
            '\\' => tokens.extend(characters.next().map(FormatToken::Literal)),
            // These two pad the cell, and the character after them says with what.
            '_' | '*' => _ = characters.next(),
            '[' => {
                let inside: String = characters.by_ref().take_while(|&c| c != ']').collect();
                if let Some(currency) = inside.strip_prefix('$') {
                    tokens.extend(currency.chars().take_while(|&c| c != '-').map(FormatToken::Literal));
                } else if inside.chars().all(|c| "hmsHMS".contains(c)) {
                    tokens.push(FormatToken::ElapsedTime);
                }
            }
            _ => tokens.push(FormatToken::Symbol(character.to_ascii_lowercase())),
        }
    }
    tokens
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PatternSlot {
    /// `0`, which shows a digit even if it is a needless zero.
    Digit,
    /// `#` or `?`.
    OptionalDigit,
    Literal(char),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NumberPattern {
    before_point: Vec<PatternSlot>,
    after_point: Vec<PatternSlot>,
    has_groups: bool,
    is_percentage: bool,
    /// Each comma after the last digit divides the number by a thousand.
    trailing_commas: i32,
}

impl NumberPattern {
    /// `None` for a code without digits, a fraction or scientific notation.
    pub fn new(tokens: &[FormatToken]) -> Option<Self> {
        let mut pattern = Self::default();
        let mut is_after_point = false;
        for &token in tokens {
            let slot = match token {
                FormatToken::ElapsedTime | FormatToken::Symbol('e' | '/') => return None,
                FormatToken::Symbol('.') if !is_after_point => {
                    is_after_point = true;
                    continue;
                }
                FormatToken::Symbol(',') => {
                    pattern.trailing_commas += 1;
                    continue;
                }
                FormatToken::Symbol(digit @ ('0' | '#' | '?')) => {
                    pattern.has_groups |= pattern.trailing_commas > 0;
                    pattern.trailing_commas = 0;
                    if digit == '0' { PatternSlot::Digit } else { PatternSlot::OptionalDigit }
                }
                FormatToken::Symbol(character) | FormatToken::Literal(character) => {
                    pattern.is_percentage |= token == FormatToken::Symbol('%');
                    PatternSlot::Literal(character)
                }
            };
            if is_after_point { &mut pattern.after_point } else { &mut pattern.before_point }.push(slot);
        }
        (digit_slots(&pattern.before_point) > 0).then_some(pattern)
    }

    pub fn is_percentage(&self) -> bool {
        self.is_percentage
    }

    pub fn show(&self, value: f64) -> String {
        let decimals = digit_slots(&self.after_point);
        let shift = decimals as i32 + if self.is_percentage { 2 } else { 0 } - 3 * self.trailing_commas;
        let digits = format!("{:0>decimals$}", rounded_digits(value.abs(), shift));
        let (whole, fraction) = digits.split_at(digits.len() - decimals);
        let sign = if value < 0.0 { "-" } else { "" };
        format!("{sign}{}{}", self.show_whole(whole), self.show_fraction(fraction)).trim().to_owned()
    }

    /// Fills the slots from the right. The first one takes all the digits that are left.
    fn show_whole(&self, whole: &str) -> String {
        let mut reversed = String::new();
        let mut digits = whole.chars().rev();
        let mut slots_left = digit_slots(&self.before_point);
        let mut digits_shown = 0;
        for &slot in self.before_point.iter().rev() {
            if let PatternSlot::Literal(character) = slot {
                reversed.push(character);
                continue;
            }
            slots_left -= 1;
            let first = digits.next().or((slot == PatternSlot::Digit).then_some('0'));
            let more = if slots_left == 0 { usize::MAX } else { 0 };
            for digit in first.into_iter().chain(digits.by_ref().take(more)) {
                if self.has_groups && digits_shown > 0 && digits_shown % 3 == 0 {
                    reversed.push(',');
                }
                reversed.push(digit);
                digits_shown += 1;
            }
        }
        reversed.chars().rev().collect()
    }

    fn show_fraction(&self, fraction: &str) -> String {
        let mut digits = fraction.trim_end_matches('0').chars();
        let mut shown = String::new();
        for &slot in &self.after_point {
            match slot {
                PatternSlot::Digit => shown.push(digits.next().unwrap_or('0')),
                PatternSlot::OptionalDigit => shown.extend(digits.next()),
                PatternSlot::Literal(character) => shown.push(character),
            }
        }
        if shown.starts_with(|c: char| c.is_ascii_digit()) {
            shown.insert(0, '.');
        }
        shown
    }
}

fn digit_slots(slots: &[PatternSlot]) -> usize {
    slots.iter().filter(|slot| !matches!(slot, PatternSlot::Literal(_))).count()
}

/// The digits of `value` × 10^`shift`, rounded to a whole number. Zero has none.
///
/// It rounds the decimal digits, as spreadsheets do. In binary, 2.675 is a little less and would round down.
fn rounded_digits(value: f64, shift: i32) -> String {
    let scientific = format!("{value:.*e}", PRECISION - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let mut number: u64 = mantissa.replace('.', "").parse().unwrap_or_default();
    let zeros = exponent.parse::<i32>().unwrap_or_default() + shift - (PRECISION as i32 - 1);
    if zeros < 0 {
        number = 10u64.checked_pow(zeros.unsigned_abs()).map_or(0, |unit| (number + unit / 2) / unit);
    }
    if number == 0 {
        return String::new();
    }
    let mut digits = number.to_string();
    digits.extend(iter::repeat_n('0', zeros.max(0) as usize));
    digits
}
