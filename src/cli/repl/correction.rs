//! Tells a corrected statement from a further one. Two equations may share a left side, as supply and demand
//! do, so that alone is not enough.

use crate::syntax::spellings;

/// Whether `new` is `old` typed again with its undeclared name, or the index of a missing element, put right.
pub fn corrects(new: &str, old: &str, missing: &str, is_known: impl Fn(&str) -> bool) -> bool {
    let (new, old) = (spellings(new), spellings(old));
    if new.contains(&missing) {
        return new == old || (is_known(missing) && has_other_index(&new, &old));
    }
    let is_respelt = |word: &str| is_near(word, missing) && (is_known(word) || word.chars().count() > 3);
    let same_head = head(&new).is_some() && head(&new) == head(&old);
    match substitute(&new, &old, missing) {
        // In `quantity = demand` and `quantity = supply`, there is nothing else to agree on.
        Some(word) => is_respelt(word) || (is_known(word) && same_head && new.len() > 3),
        None => same_head && new.iter().any(|word| is_respelt(word) && !old.contains(word)),
    }
}

/// For a missing element: whether a definition differs in one number, which is not in what it defines.
fn has_other_index(new: &[&str], old: &[&str]) -> bool {
    let Some(head) = head(old).filter(|_| new.len() == old.len()) else { return false };
    let target = head.iter().rposition(|word| *word == "{").unwrap_or(0)..head.len();
    let changed: Vec<usize> = (0..new.len()).filter(|&at| new[at] != old[at]).collect();
    matches!(changed[..], [at] if !target.contains(&at) && new[at].parse::<u64>().is_ok())
}

/// The words before the first `=` or `~`.
fn head<'a>(words: &'a [&'a str]) -> Option<&'a [&'a str]> {
    words.iter().position(|word| matches!(*word, "=" | "~")).map(|at| &words[..at])
}

/// What stands for the missing name, if the statements differ in nothing else.
fn substitute<'a>(new: &[&'a str], old: &[&str], missing: &str) -> Option<&'a str> {
    let word = *new.get(old.iter().position(|word| *word == missing)?)?;
    old.iter().map(|&own| if own == missing { word } else { own }).eq(new.iter().copied()).then_some(word)
}

/// Names that differ only in their digits, such as `cap1` and `cap2`, are kin and not misspellings.
fn is_near(word: &str, missing: &str) -> bool {
    let letters = |name: &str| name.replace(|c: char| c.is_ascii_digit(), "");
    let distance = strsim::damerau_levenshtein(&word.to_lowercase(), &missing.to_lowercase());
    letters(word) != letters(missing) && distance <= word.chars().count().max(missing.chars().count()) / 3
}

#[cfg(test)]
mod tests {
    #[test]
    fn corrections_are_told_from_further_statements() {
        let known = |word: &str| ["price", "x", "supply", "cap2"].contains(&word);
        let cases = [
            ("y = 2 * pirce", "y=2*price", "pirce", true),
            ("y = 2 * pirce", "y = 3 * price + 1", "pirce", true),
            ("y = 2 * z", "y = 2 * x", "z", true),
            ("y = 2 * intrest", "y = 2 * interest", "intrest", true),
            ("relation x < pirce", "relation x < price", "pirce", true),
            ("y = 2 * later", "y = 2 * later", "later", true),
            ("y = x[7]", "y = x[2]", "x", true),
            ("for t in 1..5 { x[t] = x[t-1] }", "for t in 2..5 { x[t] = x[t-1] }", "x", true),
            ("y[1] = x[7]", "y[2] = x[7]", "x", false),
            ("y = 2 * pirce", "w = 2 * price", "pirce", false),
            ("q = demand", "q = supply", "demand", false),
            ("q = a * price", "q = b * price", "a", false),
            ("q = income / price", "q = 4 * price", "income", false),
            ("relation x < cap1", "relation x < cap2", "cap1", false),
            ("relation x < budget", "relation x < price", "budget", false),
        ];
        for (old, new, missing, expected) in cases {
            assert_eq!(super::corrects(new, old, missing, known), expected, "{old}; {new}");
        }
    }
}
