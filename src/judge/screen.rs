//! The first look at a point, on intervals. It passes what rounding plainly cannot have decided.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Claim;
use super::tolerance::{CANCELLATION, DIGITS, NOISE, RESIDUAL, ROOM};
use crate::base::budget::Stop;
use crate::expr::{Binary, Expr, Node, Number, Special, Unary};
use crate::interval::{Enclosure, Interval};
use crate::model::{Cell, Instance, TemplateKind};

/// With no more rows than this, even the ordinary rounding of a difference is worth removing.
const FEW_ROWS: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Clear,
    /// More digits are needed: it lies beside a jump or a hole, digits have cancelled, or a row just misses.
    Delicate,
    /// Like `Delicate`, and some value may lie on either side of a jump.
    AtJump,
    /// A row misses by more than any method may leave, or is noise.
    Missed,
}

#[derive(Clone, Copy)]
struct Screened {
    range: Interval,
    /// The size of the largest number that went into it.
    scale: f64,
    /// Whether it depends on a real number that a method chose. Only the user's own arithmetic has a tolerance.
    is_sought: bool,
    is_delicate: bool,
    /// Whether it may lie on either side of a jump.
    may_jump: bool,
}

impl Screened {
    fn leaf(range: Interval, is_sought: bool) -> Screened {
        let scale = if range.is_bounded() && !range.is_empty() { range.magnitude() } else { 0.0 };
        Screened { range, scale, is_sought, is_delicate: false, may_jump: false }
    }

    fn sought(x: f64) -> Screened {
        Screened::leaf(Interval::new(x - ROOM * x.abs(), x + ROOM * x.abs()), true)
    }

    fn result(value: Enclosure, operands: [Screened; 2], is_close: bool) -> Screened {
        let [a, b] = operands;
        let is_rough = !value.continuous && !value.range.is_empty();
        Screened {
            range: value.range,
            scale: a.scale.max(b.scale).max(if value.range.is_empty() { 0.0 } else { value.range.mignitude() }),
            is_sought: a.is_sought || b.is_sought,
            is_delicate: a.is_delicate || b.is_delicate || is_rough || is_close,
            may_jump: a.may_jump || b.may_jump || is_rough && value.defined,
        }
    }

    /// Its range, and all that the tolerance of floats would take for the same.
    fn blurred(self) -> Interval {
        if self.range.is_point() { self.range } else { self.range * Interval::new(1.0 - ROOM, 1.0 + ROOM) }
    }

    fn has_lost_digits(self) -> bool {
        self.range.width() > DIGITS * self.range.mignitude()
    }

    /// Whether the last digits of what a method chose decide it, as they do beside a hole or far along a wave.
    fn is_noise(self) -> bool {
        self.is_sought && !self.may_jump && self.range.width() > NOISE * self.scale
    }

    fn is_vague(self) -> bool {
        self.is_delicate || self.has_lost_digits() && self.range.width() > CANCELLATION * self.scale
    }
}

fn is_near_step(op: Unary, a: Screened) -> bool {
    a.is_sought && op != Unary::Not && op.is_step() && !Interval::unary(op, a.blurred()).is_point()
}

impl Number for Screened {
    fn constant(x: f64) -> Screened {
        Screened::leaf(if x.is_infinite() { Interval::point(x) } else { Interval::around(x) }, false)
    }

    fn unary(op: Unary, a: Screened) -> Screened {
        let result = Screened::result(Enclosure::unary(op, Enclosure::varying(a.range)), [a, a], is_near_step(op, a));
        // A wave is no larger for being far out.
        if matches!(op, Unary::Sin | Unary::Cos) { Screened { scale: 1.0, ..result } } else { result }
    }

    fn binary(op: Binary, a: Screened, b: Screened) -> Screened {
        let value = Enclosure::binary(op, Enclosure::varying(a.range), Enclosure::varying(b.range));
        let is_sought = a.is_sought || b.is_sought;
        let is_absorbed = |term: Screened| (f64::MIN_POSITIVE..value.range.width()).contains(&term.range.mignitude());
        let is_close = match op {
            Binary::Add | Binary::Sub => is_sought && (is_absorbed(a) || is_absorbed(b)),
            Binary::Div => b.has_lost_digits(),
            Binary::Mod => is_near_step(Unary::Floor, Screened::binary(Binary::Div, a, b)),
            _ if op.is_comparison() && is_sought => {
                let are_exact = a.range.is_point() && b.range.is_point();
                !are_exact && !a.blurred().meet(b.blurred()).is_empty()
            }
            _ => false,
        };
        Screened::result(value, [a, b], is_close)
    }

    fn choose(condition: Screened, then: Screened, otherwise: Screened) -> Screened {
        let taken = if condition.range == Interval::ZERO { otherwise } else { then };
        Screened {
            range: Interval::choose(condition.range, then.range, otherwise.range),
            is_delicate: condition.is_delicate || taken.is_delicate,
            may_jump: condition.may_jump || taken.may_jump,
            ..taken
        }
    }

    fn lookup(table: &[f64], index: Screened) -> Screened {
        let entry = Screened::leaf(Interval::lookup(table, index.range), false);
        Screened { is_delicate: index.is_delicate || !index.range.is_point(), ..entry }
    }

    fn special(op: Special, operands: [Screened; 3]) -> Screened {
        let [a, b, x] = operands;
        let shapes = Screened::result(Enclosure::varying(Interval::ZERO), [a, b], false);
        let value = Enclosure::special(op, operands.map(|own| Enclosure::varying(own.range)));
        Screened::result(value, [Screened { scale: 0.0, ..shapes }, x], false)
    }
}

/// What the rows so far have shown.
#[derive(Default)]
struct Tally {
    is_delicate: bool,
    may_jump: bool,
    /// The most by which a row has missed, of those that miss by much beside their own terms.
    miss: f64,
    scale: f64,
}

impl Tally {
    /// Takes the row `left <= right`, or `left == right`.
    fn compare(&mut self, left: Screened, right: Screened, is_equation: bool) {
        let excess = left.range.lo - right.range.hi;
        let miss = if is_equation { excess.max(right.range.lo - left.range.hi) } else { excess };
        let is_decided = !is_equation && left.range.hi < right.range.lo && !left.is_delicate && !right.is_delicate;
        let scale = left.scale.max(right.scale);
        self.is_delicate |= miss > 0.0 || !is_decided && (left.is_vague() || right.is_vague());
        self.miss = if miss > RESIDUAL * scale { self.miss.max(miss) } else { self.miss };
        self.scale = self.scale.max(scale);
    }

    fn finding(&self) -> Finding {
        // An unknown that should be 0 is left with the rounding of the others.
        match self.is_delicate {
            _ if self.miss > CANCELLATION * self.scale => Finding::Missed,
            true if self.may_jump => Finding::AtJump,
            true => Finding::Delicate,
            false => Finding::Clear,
        }
    }
}

pub fn screen(claim: &Claim, values: &[f64]) -> Result<Finding, Stop> {
    let (model, mut tally, mut tape) = (claim.model, Tally::default(), Vec::new());
    let mut seen: FxHashMap<Cell, Screened> = FxHashMap::default();
    let is_small = claim.rows.len() <= FEW_ROWS;
    seen.reserve(claim.rows.len());
    for (turn, &row) in claim.rows.iter().enumerate() {
        claim.budget.tick(turn)?;
        let (template, cells) = (model.template(row), model.cells(row));
        let defined = claim.defined_by(row).filter(|cell| !seen.contains_key(cell));
        let mut slots: SmallVec<[Screened; 8]> = SmallVec::new();
        for &cell in cells {
            let (x, domain) = (values[cell as usize], model.domain(cell));
            let first_sight = || {
                tally.miss = if domain.contains(x) { tally.miss } else { f64::INFINITY };
                if domain.is_real() && x.is_finite() { Screened::sought(x) } else { Screened::constant(x) }
            };
            slots.push(if (claim.is_open)(cell) {
                *seen.entry(cell).or_insert_with(first_sight)
            } else {
                Screened::constant(x)
            });
        }
        let expr = &template.expr;
        expr.run(&mut tape, |slot| slots[slot]);
        let [left, right] = [0, expr.roots.len() - 1].map(|root| expr.root(&tape, root));
        tally.may_jump |= left.may_jump || right.may_jump;
        let is_compared = template.kind == TemplateKind::Relation || right.range.is_empty();
        if !is_compared && (left.is_noise() || right.is_noise()) {
            tally.miss = f64::INFINITY;
        }
        match (&template.kind, expr.node(expr.roots[0])) {
            (TemplateKind::Equation { .. }, _) => tally.compare(left, right, true),
            (TemplateKind::Relation, Node::Binary(Binary::Le, a, b)) => {
                tally.compare(tape[a as usize], tape[b as usize], false)
            }
            (TemplateKind::Relation, _) => tally.compare(left, Screened::constant(1.0), true),
            _ => tally.is_delicate |= left.is_vague(),
        }
        if let Some(cell) = defined {
            tally.is_delicate |= is_small && !right.is_sought && right.has_lost_digits();
            // A vague value starts afresh, so that a long recurrence is still checked row by row.
            let own = Screened { is_sought: right.is_sought, scale: right.scale, ..left };
            seen.insert(cell, if right.is_vague() || right.range.is_empty() { own } else { right });
        }
    }
    Ok(tally.finding())
}

pub fn is_noise(claim: &Claim, formula: Instance, values: &[f64]) -> bool {
    let cells = claim.model.cells(formula);
    let slot = |slot: usize| match (cells[slot], values[cells[slot] as usize]) {
        (cell, x) if (claim.is_open)(cell) && claim.model.domain(cell).is_real() => {
            Enclosure::varying(Interval::new(x.next_down(), x.next_up()))
        }
        (_, x) => Enclosure::constant(x),
    };
    let value = claim.model.template(formula).expr.eval(&mut Vec::new(), slot);
    value.continuous && value.range.width() > NOISE * value.range.magnitude().max(1.0)
}

/// Whether floats may have lost a formula's digits, where the cells have these values.
pub fn is_vague(expr: &Expr, slot: impl Fn(usize) -> f64) -> bool {
    let value = expr.eval(&mut Vec::new(), |at| Screened::constant(slot(at)));
    value.is_delicate || value.has_lost_digits()
}
