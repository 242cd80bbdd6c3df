//! The steps that depend on one instrument, in the forms that suit intervals.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::base::budget::Stop;
use crate::engine::equations::forward::Forward;
use crate::expr::{Binary, Bits, Expr, Node};
use crate::mcse::classify::{self, Classifier};
use crate::mcse::matching::NONE;
use crate::mcse::schedule::{Block, Method, Step};
use crate::mcse::system::{Row, System};
use crate::rewrite::{self, Degree, Rewriter, Slot};

/// Linear blocks are eliminated densely, up to this size.
const LARGEST_BLOCK: usize = 40;
/// How many conditions on its own unknowns a block may have.
const MOST_CONDITIONS: usize = 6;

/// A row of a piecewise-linear block, for each way that its conditions may fall.
pub struct Regimes {
    pub comparisons: Vec<Binary>,
    /// By the comparisons' truths, as bits. The roots are the row's two sides, and then each comparison's.
    pub forms: Vec<Expr>,
}

impl Regimes {
    /// `None` unless every form is linear in the slots that vary.
    fn new(expr: &Expr, slots: &[Slot]) -> Option<Regimes> {
        let expr = rewrite::pieces(expr, |slot| slots[slot].varies);
        let (moves, mut roots) = (expr.depends(|slot| slots[slot].varies), expr.roots.to_vec());
        let (mut comparisons, mut ids) = (Vec::new(), Vec::new());
        for (id, &node) in expr.nodes.iter().enumerate() {
            if let Node::Binary(op, a, b) = node
                && op.is_comparison()
                && moves[id]
            {
                comparisons.push(op);
                ids.push(id);
                roots.extend([a, b]);
            }
        }
        let form = |regime: usize| {
            let mut form = expr.clone();
            ids.iter()
                .enumerate()
                .for_each(|(at, &id)| form.nodes[id] = Node::Num(Bits::new((regime >> at & 1) as f64)));
            let form = Rewriter::new(&form.part(&roots), slots, false).float();
            (Rewriter::new(&form.part(&form.roots[..2]), slots, false).degree() <= Degree::Linear).then_some(form)
        };
        let forms = (ids.len() <= MOST_CONDITIONS).then(|| (0..1 << ids.len()).map(form).collect::<Option<_>>())??;
        Some(Regimes { comparisons, forms })
    }
}

pub struct Program {
    pub steps: Vec<u32>,
    /// Whether no step is left out. One that is could end a range early.
    pub is_whole: bool,
    /// By cell: its place among the cells that move. The instrument is first.
    pub places: Vec<u32>,
    pub count: usize,
    /// By row: the tight form of an assignment or a check, if it is not the row's own.
    pub forms: Vec<Option<Arc<Expr>>>,
    pub is_rewritten: bool,
    pub regimes: FxHashMap<Row, Arc<Regimes>>,
    /// About how many operations a run takes.
    pub cost: usize,
}

impl Program {
    /// `None` unless there is one variable, and intervals can be carried from it to the checks.
    pub fn new(system: System, forward: &Forward, classifier: &mut Classifier) -> Result<Option<Program>, Stop> {
        let (Forward { schedule, moving, .. }, &[instrument]) = (forward, &forward.variables[..]) else {
            return Ok(None);
        };
        let (mut regimes, mut known) = (FxHashMap::default(), FxHashMap::default());
        let mut split = |block: Block| {
            let (varies, mut conditions) = (|cell| block.cells.contains(&cell), 0);
            for &row in block.rows {
                let slots = || system.cells(row).iter().map(|&cell| Slot { varies: varies(cell), ..Slot::KNOWN });
                let own = known.entry(classify::key(system, row, varies));
                let own = own.or_insert_with(|| {
                    Regimes::new(&system.form(row).expr, &slots().collect::<Vec<_>>()).map(Arc::new)
                });
                let Some(own) = own else { return false };
                conditions += own.comparisons.len();
                regimes.insert(row, own.clone());
            }
            conditions <= MOST_CONDITIONS && block.cells.iter().all(|&cell| system.model.domain(cell).is_real())
        };
        let mut suits = |step: &u32| match schedule.block_at(*step) {
            Some(block) if block.cells.len() > LARGEST_BLOCK => false,
            Some(block) if matches!(block.method, Method::Newton) => split(block),
            _ => !schedule.may_branch(*step),
        };
        let is_whole = moving.steps.iter().all(&mut suits);
        let steps = if is_whole { moving.steps.clone() } else { schedule.leading_to_checks(system, &moving.steps) };
        if !is_whole && !steps.iter().all(suits) {
            return Ok(None);
        }
        let (mut places, mut count) = (vec![NONE; system.source.unknown.len()], 0);
        let (mut forms, mut cost) = (vec![None; system.rows().len()], 1);
        for cell in [&instrument].into_iter().chain(steps.iter().flat_map(|&step| schedule.cells_of(system, step))) {
            (places[*cell as usize], count) = (count as u32, count + 1);
        }
        for (turn, &step) in steps.iter().enumerate() {
            system.budget.tick(turn)?;
            let rows = schedule.rows_of(step);
            let ways: usize = rows.iter().filter_map(|row| regimes.get(row)).map(|own| own.forms.len()).product();
            cost += ways * rows.iter().map(|&row| system.form(row).expr.nodes.len() * rows.len()).sum::<usize>();
            if let Step::Assign(row) | Step::Check(row) = schedule.steps[step as usize] {
                forms[row as usize] = classifier.tight(system, row, |cell| moving.has(cell));
            }
        }
        system.budget.afford(200.0 * count as f64)?;
        let is_rewritten = forms.iter().any(Option::is_some);
        Ok(Some(Program { steps, is_whole, places, count, forms, is_rewritten, regimes, cost }))
    }
}
