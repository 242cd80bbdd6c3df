//! The words that start a query.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Solve,
    Goal,
    Assert,
    Sample,
    Argmax,
    Marginal,
    Prob,
    Mean,
    Loglik,
    Minimize,
    Maximize,
    Bounds,
    Count,
    Equivalent,
    Summary,
    Fit,
}

impl Verb {
    pub const WORDS: [(&'static str, Verb); 16] = [
        ("solve", Verb::Solve),
        ("goal", Verb::Goal),
        ("assert", Verb::Assert),
        ("sample", Verb::Sample),
        ("argmax", Verb::Argmax),
        ("marginal", Verb::Marginal),
        ("prob", Verb::Prob),
        ("mean", Verb::Mean),
        ("loglik", Verb::Loglik),
        ("minimize", Verb::Minimize),
        ("maximize", Verb::Maximize),
        ("bounds", Verb::Bounds),
        ("count", Verb::Count),
        ("equivalent", Verb::Equivalent),
        ("summary", Verb::Summary),
        ("fit", Verb::Fit),
    ];

    pub fn word(self) -> &'static str {
        Verb::WORDS.iter().find(|(_, verb)| *verb == self).map_or("", |(word, _)| word)
    }

    /// Whether the verb asks about a distribution.
    pub fn is_random(self) -> bool {
        !matches!(self, Verb::Solve | Verb::Goal | Verb::Assert | Verb::Minimize | Verb::Maximize | Verb::Bounds)
    }
}

/// A prefix that puts a query many times over, to learn what its answer turns on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Inquiry {
    Sensitivity,
    Why,
}

impl Inquiry {
    pub fn word(self) -> &'static str {
        if self == Inquiry::Why { "why" } else { "sensitivity" }
    }
}
