//! The results of `sensitivity` and `why`, and their rows.

use std::sync::Arc;

use super::{Answer, Finding};
use crate::base::Value;
use crate::numeric::moments::Estimate;

#[derive(Clone, Debug)]
pub struct Insight {
    /// The number that was asked about.
    pub of: String,
    pub rows: Rows,
}

#[derive(Clone, Debug)]
pub enum Rows {
    /// The largest swing about `value` comes first.
    Slopes {
        value: f64,
        slopes: Vec<Slope>,
    },
    Shares(Vec<Share>),
    /// The effects add up to `after` less `before`.
    Effects {
        before: f64,
        after: f64,
        effects: Vec<Effect>,
    },
}

/// How the answer follows an input, or a relation that binds. NaN is a number that was not worked out, or has no value.
#[derive(Clone, Debug)]
pub struct Slope {
    pub name: String,
    /// The text beside a workbook's cell.
    pub caption: Option<String>,
    pub slope: f64,
    /// A low and a high setting, and the answer at each.
    pub ends: [f64; 2],
    pub answers: [f64; 2],
}

/// Sobol's indices of a draw.
#[derive(Clone, Debug)]
pub struct Share {
    pub name: String,
    pub alone: Estimate,
    pub total: Estimate,
}

/// Shapley's value of a change. Its interval is a point unless the orders were sampled.
#[derive(Clone, Debug)]
pub struct Effect {
    pub name: String,
    pub effect: Estimate,
}

impl Answer {
    pub(crate) fn of_insight(finding: Finding, insight: Insight) -> Answer {
        let row = |name: &str, numbers: &[f64]| -> Vec<Value> {
            [Value::text(name)].into_iter().chain(numbers.iter().map(|&x| Value::real(x + 0.0))).collect()
        };
        let (columns, rows): (&[&str], Vec<_>) = match &insight.rows {
            Rows::Slopes { slopes, .. } => {
                let count = if slopes.iter().any(|own| own.caption.is_some()) { 5 } else { 4 };
                let row = |own: &Slope| {
                    let mut row = row(&own.name, &[own.slope, own.answers[0], own.answers[1]]);
                    row.extend((count == 5).then(|| own.caption.as_deref().map_or(Value::Null, Value::text)));
                    row
                };
                (&["name", "slope", "low", "high", "caption"][..count], slopes.iter().map(row).collect())
            }
            Rows::Shares(shares) => {
                let row = |Share { name, alone, total }: &Share| {
                    row(name, &[alone.value, total.value, alone.lo, alone.hi, total.lo, total.hi])
                };
                let columns = &["name", "alone", "total", "alone.lo", "alone.hi", "total.lo", "total.hi"];
                (columns, shares.iter().map(row).collect())
            }
            Rows::Effects { effects, .. } => {
                let count = if effects.iter().any(|own| own.effect.lo < own.effect.hi) { 3 } else { 1 };
                let row = |Effect { name, effect }: &Effect| row(name, &[effect.value, effect.lo, effect.hi][..count]);
                (&["name", "effect", "lo", "hi"][..=count], effects.iter().map(row).collect())
            }
        };
        let columns = columns.iter().map(|&name| name.to_owned()).collect();
        Answer { columns, rows, insight: Some(Arc::new(insight)), ..Answer::bare(finding) }
    }
}
