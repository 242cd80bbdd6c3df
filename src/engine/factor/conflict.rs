//! Names a minimal set of statements that cannot hold together (Junker, "QuickXplain").

use super::compile::Compiler;
use crate::base::phrase;
use crate::model::{Instance, Origin, TemplateKind};
use crate::solver::infer::free::is_possible;
use crate::solver::infer::network::{NONE, Network};
use crate::solver::infer::{Halt, Job, Outcome};

/// The factors times the trials that may be spent.
const MOST_WORK: usize = 200_000_000;

struct Trials<'a> {
    network: &'a Network,
    job: &'a Job<'a>,
    /// By source: whether its factors are in force.
    active: Vec<bool>,
    left: usize,
}

impl Trials<'_> {
    fn conflicts(&mut self) -> Outcome<bool> {
        self.left = self.left.checked_sub(self.network.factors.len() + 20_000).ok_or(Halt::Wide(String::new()))?;
        let is_active = |&factor: &usize| self.active.get(self.network.factors[factor].source as usize) != Some(&false);
        Ok(!is_possible(&self.network.only(self.network.strict().filter(is_active)), self.job)?)
    }

    fn set(&mut self, sources: &[u32], active: bool) {
        sources.iter().for_each(|&source| self.active[source as usize] = active);
    }

    /// The suspects that are needed for a conflict with what is in force. They are not in force themselves.
    fn needed(&mut self, suspects: &[u32], is_new: bool) -> Outcome<Vec<u32>> {
        if suspects.is_empty() || (is_new && self.conflicts()?) {
            return Ok(Vec::new());
        }
        let (first, second) = suspects.split_at(suspects.len() / 2);
        if first.is_empty() {
            return Ok(second.to_vec());
        }
        self.set(first, true);
        let later = self.needed(second, true)?;
        self.set(first, false);
        self.set(&later, true);
        let earlier = self.needed(first, !later.is_empty())?;
        self.set(&later, false);
        Ok([earlier, later].concat())
    }
}

pub fn notes(mut compiler: Compiler) -> Outcome<Vec<String>> {
    compiler.settle();
    let (model, network) = (compiler.model, &compiler.network);
    let mut sources: Vec<u32> = network.strict().map(|factor| network.factors[factor].source).collect();
    sources.retain(|&source| source != NONE);
    sources.sort_unstable();
    sources.dedup();
    // Laws and definitions are the model, and what is imposed on it is the evidence.
    let is_evidence = |instance: Instance| match model.defined_by(instance) {
        _ if model.site(instance).origin == Origin::Given => true,
        Some(cell) => {
            !model.is_unknown(cell) || model.cells(instance).len() == 1 && model.template(instance).law.is_none()
        }
        None => !matches!(
            model.template(instance).kind,
            TemplateKind::Table { .. } | TemplateKind::Weight | TemplateKind::Potential
        ),
    };
    let (evidence, laws): (Vec<u32>, Vec<u32>) =
        sources.iter().partition(|&&at| compiler.source(at).is_some_and(is_evidence));
    let active = vec![true; sources.last().map_or(0, |&last| last as usize + 1)];
    let mut trials = Trials { network, job: &compiler.job, active, left: MOST_WORK };
    let mut explain = |suspects: &[u32], kept: &[u32]| {
        trials.set(&sources, false);
        trials.set(kept, true);
        match trials.needed(suspects, true) {
            Err(Halt::Wide(_)) => Ok(None),
            found => found.map(Some),
        }
    };
    let describe = |sources: &[u32]| {
        phrase::list(
            sources.iter().map(|&source| compiler.source(source).map_or(String::new(), |own| model.describe(own))),
        )
    };
    let Some(evidence) = explain(&evidence, &laws)? else {
        return Ok(vec!["The statements cannot all hold. A minimal conflict among them is too costly to find.".into()]);
    };
    let laws = explain(&laws, &evidence)?.unwrap_or_default();
    let blame = |sources: &[u32]| match sources {
        [] => "No assignment has any weight.".to_owned(),
        [_] => format!("{} cannot hold.", describe(sources)),
        _ => format!("These cannot all hold: {}.", describe(sources)),
    };
    Ok(match (evidence.is_empty(), laws.is_empty()) {
        (true, _) => vec![blame(&laws)],
        (false, true) => vec![blame(&evidence)],
        _ => vec![blame(&evidence), format!("That follows from {}.", describe(&laws))],
    })
}
