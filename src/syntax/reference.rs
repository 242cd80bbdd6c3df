//! References to a workbook's cells, such as `Plan!B4` and `'My pay'!$B$2:B9`. Each is one name.

use unicode_ident::{is_xid_continue, is_xid_start};

fn word(text: &str) -> usize {
    text.find(|c| !is_xid_continue(c) && c != '$').unwrap_or(text.len())
}

/// A word that may have dots inside it.
fn dotted(text: &str) -> usize {
    let mut end = word(text);
    while end > 0 && text[end..].starts_with('.') && word(&text[end + 1..]) > 0 {
        end += 1 + word(&text[end + 1..]);
    }
    end
}

/// Whether a corner of a range has a column, and whether it has a row.
fn corner(text: &str) -> Option<(bool, bool)> {
    let text = text.replace('$', "");
    let digits = text.trim_start_matches(|c: char| c.is_ascii_alphabetic());
    let letters = text.len() - digits.len();
    (letters <= 3 && !text.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
        .then_some((letters > 0, !digits.is_empty()))
}

/// The length of a range, and what its two corners have.
fn range(text: &str) -> Option<(usize, (bool, bool))> {
    let (first, rest) = text.split_at(word(text));
    let last = &rest.strip_prefix(':')?[..word(&rest[1..])];
    Some((first.len() + 1 + last.len(), corner(first).filter(|&own| Some(own) == corner(last))?))
}

/// The length of the reference that the text starts with. In braces, `Q1:P1` is a value and its weight.
pub fn length(text: &str, is_in_braces: bool) -> Option<usize> {
    let sheet = match text.chars().next()? {
        '\'' => {
            let mut end = 0;
            while text[end..].starts_with('\'') {
                end += 2 + text[end + 1..].find(['\'', '\n']).filter(|&at| text[end + 1 + at..].starts_with('\''))?;
            }
            end
        }
        first if first == '_' || is_xid_start(first) => dotted(text),
        _ => return None,
    };
    let Some(rest) = text[sheet..].strip_prefix('!') else {
        // With no sheet, only capitals tell a range from `name: value`.
        let (length, parts) = (!is_in_braces && text[sheet..].starts_with(':')).then(|| range(text))??;
        return (parts == (true, true) && !text[..length].contains(char::is_lowercase)).then_some(length);
    };
    let length = range(rest).map_or(dotted(rest), |own| own.0);
    (length > 0).then_some(sheet + 1 + length)
}
