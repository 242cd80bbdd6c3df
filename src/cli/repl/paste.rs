//! Cuts pasted text into the entries that it would be if it were typed.

use crate::base::source::Source;
use crate::syntax::{is_unfinished, parse, parse_expression};

/// A command or a bare expression is an entry of its own. The statements between them stay together.
pub fn entries(text: &str) -> Vec<String> {
    let is_script = |text: &str| parse(&Source::inline("", text)).is_ok();
    if !text.trim().contains('\n') || is_script(text) {
        return vec![text.to_owned()];
    }
    let stands_alone = |line: &str| {
        line.trim_start().starts_with(':') || (parse_expression(&Source::inline("", line)).is_ok() && !is_script(line))
    };
    let mut entries = vec![String::new()];
    for line in text.split_inclusive('\n') {
        let last = entries.len() - 1;
        if stands_alone(line.trim_end()) && !is_unfinished(entries[last].trim_end()) {
            entries.extend([line.trim_end().to_owned(), String::new()]);
        } else {
            entries[last] += line;
        }
    }
    entries.retain(|entry| !entry.trim().is_empty());
    entries
}

#[cfg(test)]
mod tests {
    #[test]
    fn commands_and_bare_expressions_are_cut_out() {
        let entries = super::entries(":reset\nx = 1 +\n  2\ny = max(\n  x\n)\n\nx + y\n:list");
        assert_eq!(entries, [":reset", "x = 1 +\n  2\ny = max(\n  x\n)\n\n", "x + y", ":list"]);
    }
}
