//! Hints for statements that are written as another language, or plain English, would have them.

use super::token::Mark::*;
use super::token::Token::{self, Mark, Number, Opener, Word};

const PIECES: &str = "a piece is written `if c then a else b`";
const RANGES: &str = "a range is `1..10` for whole numbers, and `[0, 2.5]` for real ones";
const SWEEPS: &str = "write `sweep x in 1..10: solve y`; for fractions, `linspace(0, 1, 11)`";

/// `before` is the statement up to the token that could not be read, and `after` is the rest from there.
pub fn hint(before: &[Token], after: &[Token]) -> Option<&'static str> {
    let has = |token: Token| before.contains(&token);
    let sweeps = has(Opener("sweep")) || has(Word("sweep"));
    let asks = sweeps || matches!(before, [Opener(word), ..] if !super::layout::DECLARING.contains(word));
    let is_comparison = |token: &Token| matches!(token, Mark(Same | Differs | Less | AtMost | Greater | AtLeast));
    Some(match (before, after) {
        ([], [Mark(Slash), Mark(Star), ..]) | ([.., Mark(Slash)], [Mark(Star), ..]) => "a comment starts with `#`",
        ([], [Mark(Colon), ..]) => "commands such as `:help` work only at the REPL's prompt",
        ([Word("let" | "float" | "int" | "double" | "param")], [Word(_), ..]) => {
            "write `input x = 1` for a value that queries may change, or just `x = ..`"
        }
        ([Word("def" | "function" | "func")], [Word(_), ..]) => "a function is written `fn f(x) = ..`",
        ([Word("max" | "min")], [Word(_), ..]) => "write `maximize y via x` or `minimize y via x`",
        ([Word("print" | "show" | "display"), ..], _) => "`solve x` shows a value",
        ([Word("P" | "Pr"), Mark(OpenRound), ..], _) => "ask `prob A given B`",
        ([Word(_), Mark(Less), Mark(Minus), ..], []) | ([Word(_)], [Mark(Becomes), ..]) => "write `x = ..`",
        ([Word(_), Mark(Plus | Minus | Star | Slash)], [Mark(Equation), ..]) => {
            "an equation holds for good; give each step its own element, as in `x[t] = x[t-1] + 1`"
        }
        ([Word(_), Mark(Prime)], [Mark(Prime), ..]) => "name the first derivative: `x' = v` and `v' = ..`",
        ([Word(_)] | [Opener("input" | "var" | "const"), Word(_)], [Word(_), Mark(Equation | Equal), ..]) => {
            "a name has no spaces: write `unit_price`, or put it in backticks"
        }
        ([Word(_), Mark(In), ..], []) => "declare it with `var x in ..`, or draw it with `x ~ uniform(..)`",
        ([.., Mark(Equal | Equation)], [Mark(Less | Greater), ..]) => "write `<=` or `>=`",
        ([.., Mark(Equal | Equation), Number(_)], [Mark(Comma), Number(_), ..])
        | ([.., Mark(Equal), Number(_), Mark(Comma)], [Number(_), ..]) => {
            "numbers are written `1000`, `1_000` or `1.5`, and an array `[1, 2]`"
        }
        ([.., Mark(CloseRound)], [Mark(OpenRound), ..]) => "a product needs its `*`, as in `(a + 1) * (b + 1)`",
        (_, [Word("elif" | "elseif" | "elsif"), ..]) => "write `else if`",
        ([Mark(If), ..], [Mark(OpenCurly | Colon), ..]) => "`if` chooses a value: write `y = if c then a else b`",
        ([.., Mark(Equation)], [Mark(Bar), ..]) => "write `abs(x)`",
        ([Opener("var"), Word(_)], [next, ..]) if is_comparison(next) || *next == Mark(Colon) => {
            "give it a domain, as in `var x in [0, inf]` or `var n in 0..9`"
        }
        ([.., Opener("sensitivity" | "why") | Word("sensitivity" | "why")], _) if asks => {
            "a whole query goes here, as in `sensitivity solve y` or `why solve y with x = 2`"
        }
        ([Opener("plot" | "explain")], _) | ([.., Mark(Colon)], _) if asks => {
            "a whole query goes here, as in `plot solve y` or `plot sweep x in 1..10: solve y`"
        }
        _ if sweeps && !has(Mark(Colon)) => SWEEPS,
        (_, [Word("to"), ..]) if has(Mark(In)) => RANGES,
        ([.., Mark(In | OpenSquare), Number(_)], [Mark(Colon), ..]) => RANGES,
        (_, [Word("where" | "when" | "subject" | "such" | "st" | "s.t") | Mark(If), ..]) if asks => {
            "`with x = 3` changes a value for this query, and `given x > 3` adds a condition"
        }
        ([Opener("goal" | "minimize" | "maximize"), ..], [Word("over" | "changing" | "varying"), ..]) => {
            "name what may change with `via`"
        }
        ([Opener("solve"), .., Mark(For), Word(_)], []) | ([Opener("solve")], [Mark(For), ..]) => {
            "`solve y` finds y, and `goal y = 10 via x` finds the x that gives it a value"
        }
        (_, [Mark(If), ..]) if has(Mark(Equation)) => PIECES,
        ([first, ..], [])
            if !matches!(first, Opener(_) | Mark(For | If)) && !has(Mark(Equation)) && !has(Mark(Tilde)) =>
        {
            match before.iter().any(is_comparison) {
                true => "an equation has one `=`, and any other condition is stated with `relation`",
                false => "to see a value, ask `solve x`; to give it one, write `x = ..`",
            }
        }
        _ => return None,
    })
}
