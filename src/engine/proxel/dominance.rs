//! A sound reason to drop a proxel from the search for the best paths.
//!
//! Take two proxels that differ only in the age of one clock, whose hazard H rises and has a concave
//! logarithm. Whatever the older goes on to do, the younger can do too. Each step is at least as likely
//! for the younger, except the one in which that clock fires, and there the older gains at most the present
//! ratio of their hazards. So if the younger has K paths that lead by more than that ratio, no path
//! through the older is among the K best.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::NONE;
use super::rule::Rule;
use super::table::{Key, Table};

/// The lead must be more than rounding could explain.
const MARGIN: f64 = 1e-7;

/// A proxel as one of those that differ from it only in one age.
#[derive(Clone, Copy)]
struct Member {
    group: u32,
    age: u32,
    log_hazard: f64,
}

/// The member with the greatest log weight plus log hazard in some step.
#[derive(Clone, Copy)]
struct Leader {
    step: u64,
    age: u32,
    score: f64,
}

#[derive(Default)]
pub struct Dominance {
    groups: FxHashMap<Key, u32>,
    leaders: Vec<Leader>,
    /// By proxel, once it has been offered.
    members: Vec<Option<SmallVec<[Member; 2]>>>,
}

impl Dominance {
    /// Tells of a proxel whose Kth best path has this log weight.
    #[inline]
    pub fn offer(&mut self, table: &mut Table, proxel: u32, log_weight: f64, step: u64) {
        if self.members.get(proxel as usize).is_none_or(Option::is_none) {
            self.enrol(table, proxel);
        }
        for member in self.members[proxel as usize].iter().flatten() {
            let (leader, score) = (&mut self.leaders[member.group as usize], log_weight + member.log_hazard);
            if leader.step != step || score > leader.score {
                *leader = Leader { step, age: member.age, score };
            }
        }
    }

    /// Once all the proxels of a step were offered: whether one, whose best path has this log weight, can go.
    #[inline]
    pub fn beats(&self, proxel: u32, log_weight: f64) -> bool {
        self.members[proxel as usize].iter().flatten().any(|member| {
            let leader = self.leaders[member.group as usize];
            leader.age < member.age && log_weight + member.log_hazard + MARGIN < leader.score
        })
    }

    fn enrol(&mut self, table: &mut Table, proxel: u32) {
        let (key, mut members) = (table.key(proxel), SmallVec::new());
        // The other rules bend the hazard.
        let is_plain = matches!(table.stages.grid.rule, Rule::Step | Rule::Hazard);
        for at in (1..key.len()).filter(|_| is_plain) {
            let (law, mut others) = (table.stage(proxel).clocks[at - 1].law, key.clone());
            if table.stages.laws[law as usize].delay.wears_out() {
                others[at] = NONE;
                let group = *self.groups.entry(others).or_insert_with(|| {
                    self.leaders.push(Leader { step: u64::MAX, age: 0, score: 0.0 });
                    self.leaders.len() as u32 - 1
                });
                members.push(Member { group, age: key[at], log_hazard: table.stages.hazard(law, key[at]).ln() });
            }
        }
        self.members.resize(table.len(), None);
        self.members[proxel as usize] = Some(members);
    }
}
