//! Splits a region: at a condition, which leaves smooth pieces, or across the variable that matters most.

use std::rc::Rc;

use smallvec::{SmallVec, smallvec};

use super::draft::Draft;
use super::prune::{Region, Search};
use super::system::{OBJECTIVE, Sense, System};
use crate::expr::{Binary, Id, Node, Unary};
use crate::interval::{Demand, Interval, Union, narrow_unions};

/// A step with more values than this in a box is not split into its cases.
const MOST_CASES: f64 = 4.0;
/// Below this depth, gaps are not looked for.
const DEEPEST_GAP: u32 = 8;

/// What a kink or a jump is in one of its cases. Adds the rows that say when that case holds.
fn pin(draft: &mut Draft, node: Node, case: f64) -> Id {
    let mut between = |x: Id, (lo, from): (f64, Sense), (to, hi): (Sense, f64)| {
        let (lo, hi) = (draft.num(case + lo), draft.num(case + hi));
        draft.row(from, lo, x);
        draft.row(to, x, hi);
    };
    let closed_if = |closed: bool| if closed { Sense::AtMost } else { Sense::Below };
    match node {
        Node::Unary(Unary::Floor, a) => between(a, (0.0, Sense::AtMost), (Sense::Below, 1.0)),
        Node::Unary(Unary::Ceil, a) => between(a, (-1.0, Sense::Below), (Sense::AtMost, 0.0)),
        Node::Unary(Unary::Round, a) => between(a, (-0.5, closed_if(case > 0.0)), (closed_if(case < 0.0), 0.5)),
        Node::Unary(Unary::Abs, a) => {
            let (size, zero) = (if case == 0.0 { draft.add(Node::Unary(Unary::Neg, a)) } else { a }, draft.num(0.0));
            draft.row(Sense::AtMost, zero, size);
            return size;
        }
        Node::Binary(op @ (Binary::Min | Binary::Max), a, b) => {
            let (low, high) = if case == 0.0 { (a, b) } else { (b, a) };
            draft.row(Sense::AtMost, low, high);
            return if op == Binary::Min { low } else { high };
        }
        Node::Binary(Binary::Mod, a, b) => {
            let quotient = draft.binary(Binary::Div, a, b);
            let turns = pin(draft, Node::Unary(Unary::Floor, quotient), case);
            let taken = draft.binary(Binary::Mul, turns, b);
            return draft.binary(Binary::Sub, a, taken);
        }
        Node::Binary(op, a, b) => draft.compare(op, a, b, case == 1.0),
        _ => unreachable!("the survey lists no other switch"),
    }
    draft.num(case)
}

impl Search<'_> {
    /// The piece of a system in which an active node is in one case.
    fn piece(&mut self, system: &System, switch: Id, case: f64) -> System {
        self.meter.spend(100 + 20 * system.size());
        let (mut draft, domain) = (Draft::default(), &self.space.domain);
        let roots = draft.inline(&system.tape.expr, |draft, place, node| match node {
            Node::Slot(slot) => Some(draft.slot(slot as usize, system.tape.enclosure(domain, slot as usize))),
            _ => (place == switch).then(|| pin(draft, node, case)),
        });
        system.rows().skip(1).for_each(|row| draft.row(system.senses[row], roots[2 * row], roots[2 * row + 1]));
        draft.finish(roots[2 * OBJECTIVE], domain.len())
    }

    /// Two ranges that hold a variable's values, or one if it cannot be cut.
    pub fn halves(&self, variable: usize, range: Interval) -> SmallVec<[Interval; 2]> {
        let about = &self.space.variables[variable];
        let cut = if about.is_real() || range.width() > 1e3 { range.cut() } else { range.mid() };
        let cut = if range.lo < cut && cut < range.hi || !range.is_bounded() { cut } else { range.mid() };
        if self.is_tiny(variable, range) {
            return smallvec![range];
        }
        let after = if about.is_real() { cut } else { cut.next_up() };
        [Interval::new(range.lo, cut), Interval::new(after, range.hi)].map(|half| about.fit(half)).into()
    }

    /// The variables that can be cut, first those with the greatest shares in the rows' changes.
    pub fn candidates(&mut self, system: &System, ranges: &[Interval]) -> Vec<usize> {
        self.differentiate(system);
        let survey = &self.survey;
        let open = survey.relevant.iter().filter(|&&variable| !self.is_tiny(variable, ranges[variable]));
        let mut scores: Vec<(usize, f64)> = open.map(|&variable| (variable, 0.0)).collect();
        // Cutting what is known to many digits would only multiply the boxes of the other variables.
        let share = |score: &(usize, f64)| ranges[score.0].width() / ranges[score.0].mignitude().max(self.space.unit);
        let widest = scores.iter().map(share).fold(0.0, f64::max).min(1.0);
        scores.retain(|score| share(score) >= 1e-5 * widest || !self.space.is_small(score.0, ranges[score.0]));
        for place in (0..survey.rows.len()).filter(|&place| !survey.is_faint(place)) {
            let slopes = survey.slopes(place);
            let smear = |at: usize| {
                let size = slopes[at].magnitude();
                if size == 0.0 { 0.0 } else { (size * ranges[at].width()).min(1e300) }
            };
            let total: f64 = scores.iter().map(|score| smear(score.0)).sum();
            scores.iter_mut().filter(|_| total > 0.0).for_each(|score| score.1 += smear(score.0) / total);
        }
        scores.sort_by(|a, b| b.1.total_cmp(&a.1));
        scores.into_iter().map(|score| score.0).collect()
    }

    pub fn cut(&self, region: &Region, variable: usize) -> Vec<Region> {
        region.divided(variable, &self.halves(variable, region.ranges[variable]))
    }

    /// Splits a variable where a pole, a jump or an even power leaves gaps in its values.
    fn across_gaps(&mut self, region: &Region) -> Option<Vec<Region>> {
        let (Region { system, ranges, .. }, tape) = (region, &region.system.tape);
        let slots = 0..ranges.len() + tape.known.len();
        let mut sets: Vec<Union> = slots.map(|slot| tape.range(ranges, slot).into()).collect();
        for place in self.survey.equations(system) {
            let equation = tape.expr.part(&system.roots(self.survey.rows[place]));
            let goes_on = self.meter.spend(20 * equation.nodes.len());
            (goes_on && narrow_unions(&equation, Demand::Equal, &mut sets)).then_some(())?;
        }
        let is_split = |&&at: &&usize| self.space.variables[at].is_real() && sets[at].parts().len() > 1;
        self.survey.live.iter().find(is_split).map(|&at| region.divided(at, sets[at].parts()))
    }

    /// The parts of a region that was just pruned. There are none if it is too small to split.
    pub fn branch(&mut self, region: &Region) -> Vec<Region> {
        let mut candidates = self.candidates(&region.system, &region.ranges);
        let survey = &self.survey;
        let reals = survey.relevant.iter().filter(|&&variable| self.space.variables[variable].is_real()).count();
        // Many conditions on few variables are settled sooner by cutting those.
        let few = reals > 0 && survey.switches.len() <= 4 + 2 * survey.relevant.len();
        let narrow = |switch: &&(Id, Interval)| switch.1.width() < MOST_CASES && switch.1.magnitude() < 1e14;
        if let Some(&(switch, cases)) = survey.switches.iter().rfind(narrow).filter(|_| few || candidates.is_empty()) {
            let piece = |case: i64| {
                let system = Rc::new(self.piece(&region.system, switch, case as f64));
                Region { system, depth: region.depth + 1, ..region.clone() }
            };
            return (cases.lo as i64..=cases.hi as i64).map(piece).collect();
        }
        // Slopes say nothing of jumps, poles and infinite ranges, so there each variable has its turn.
        let is_smooth = (0..survey.rows.len())
            .all(|place| survey.is_continuous(&region.system, place) && survey.residuals[place].radius.is_finite());
        if !is_smooth
            && region.depth < DEEPEST_GAP
            && let Some(parts) = self.across_gaps(region)
        {
            return parts;
        }
        let period = if is_smooth { 24 } else { 1 };
        let (turn, phase) = (region.depth as usize / period, region.depth as usize % period);
        if phase + 1 == period && !candidates.is_empty() {
            candidates.sort_unstable();
            return self.cut(region, candidates[turn % candidates.len()]);
        }
        candidates.first().map_or(Vec::new(), |&variable| self.cut(region, variable))
    }
}
