//! The UAI competitions' format for networks, and for evidence about them.

use rustc_hash::FxHashSet;

use super::{Factor, Network, Scanner, Variables};
use crate::base::error::Result;

pub fn read(scanner: &mut Scanner) -> Result<Network> {
    scanner.has_line_comments = true;
    let is_bayes = match scanner.token() {
        word if word.eq_ignore_ascii_case("bayes") => true,
        word if word.eq_ignore_ascii_case("markov") => false,
        word => return Err(scanner.unexpected("`BAYES` or `MARKOV`", word)),
    };
    let mut sizes = Vec::new();
    for _ in 0..scanner.whole("the number of variables")?.max(1) {
        match scanner.whole("a variable's number of values")? {
            0 => return Err(scanner.fault("a variable has no values")),
            size => sizes.push(size),
        }
    }
    let (mut scopes, mut last_in) = (Vec::new(), vec![usize::MAX; sizes.len()]);
    for table in 0..scanner.whole("the number of tables")? {
        let mut scope = Vec::new();
        for _ in 0..scanner.whole("a table's number of variables")? {
            let variable = scanner.whole("a variable's number")?;
            match last_in.get_mut(variable).map(|last| std::mem::replace(last, table)) {
                None => return Err(scanner.fault(format!("there is no variable {variable}"))),
                Some(last) if last == table => {
                    return Err(scanner.fault(format!("a table has variable {variable} twice")));
                }
                Some(_) => scope.push(variable),
            }
        }
        scopes.push(scope);
    }
    let (mut factors, mut defined) = (Vec::new(), FxHashSet::default());
    for scope in scopes {
        let stated = scanner.whole("a table's number of weights")?;
        let length = scanner.length(scope.iter().map(|&variable| sizes[variable]))?;
        if stated != length {
            return Err(scanner.fault(format!("this table has {stated} weights, and its variables need {length}")));
        }
        let mut weight = || {
            let token = scanner.token();
            scanner.weight(token)
        };
        let weights = (0..length).map(|_| weight()).collect::<Result<Vec<f64>>>()?;
        let defines = is_bayes && scope.last().is_some_and(|&child| defined.insert(child));
        factors.push(Factor { scope, weights: scanner.table(weights), defines });
    }
    match scanner.token() {
        "" => Ok(Network { variables: Variables::Numbered(sizes), factors, evidence: Vec::new() }),
        more => Err(scanner.unexpected("the end of the file", more)),
    }
}

/// `n variable value ..`, which the older layout starts with a count of samples.
pub fn read_evidence(scanner: &mut Scanner) -> Result<Network> {
    scanner.has_line_comments = true;
    let mut numbers = vec![scanner.whole("the number of observations")?];
    while !scanner.token().is_empty() {
        scanner.back();
        numbers.push(scanner.whole("a whole number")?);
    }
    let pairs = match numbers[..] {
        [count, ref pairs @ ..] | [1, count, ref pairs @ ..] if pairs.len() == 2 * count => pairs,
        _ => {
            return Err(
                scanner.fault("this is not one set of evidence: a count, then that many variables with their values")
            );
        }
    };
    let evidence = pairs.chunks(2).map(|pair| (pair[0], pair[1])).collect();
    Ok(Network { variables: Variables::None, factors: Vec::new(), evidence })
}
