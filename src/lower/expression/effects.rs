//! What an event's `do` assigns: to elements that a state picks, in loops, and from fresh draws.

use rustc_hash::FxHashMap;

use super::{Drawn, Lowerer, Val};
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Id, Node};
use crate::lower::repeat::Sketch;
use crate::model::{Cell, Instance, Kind, Law, Role, domain};
use crate::syntax::ast::{Assignment, Expr, ExprKind};

type Formulas = Vec<(Cell, Instance)>;

/// The draws of the event or the aggregate that is being lowered, each after those that it reads.
pub struct Fresh {
    site: u32,
    pub(super) draws: Vec<Instance>,
    /// In the term of a compound law, they are nodes with laws, and no instances.
    pub(super) inner: Option<Vec<(Id, Law)>>,
}

impl Fresh {
    pub(super) fn at(site: u32) -> Fresh {
        Fresh { site, draws: Vec::new(), inner: None }
    }

    pub(super) fn inside() -> Fresh {
        Fresh { inner: Some(Vec::new()), ..Fresh::at(0) }
    }
}

/// A state's new value, and the condition under which it takes that, if there is one.
struct Effect {
    cell: Cell,
    when: Option<Id>,
    value: Id,
}

impl Lowerer<'_> {
    /// A formula for each state that may change, and the draws that those read.
    pub fn effects(&mut self, assignments: &[Assignment], site: u32) -> Result<(Formulas, Vec<Instance>)> {
        let (mut effects, mut places) = (Vec::<Effect>::new(), FxHashMap::<Cell, usize>::default());
        self.fresh = Some(Fresh::at(site));
        for Assignment { target, value, binders } in assignments {
            self.each(binders, None, &mut |this, open| {
                for effect in this.assignment(target, value, open)? {
                    match *places.entry(effect.cell).or_insert(effects.len()) {
                        at if at == effects.len() => effects.push(effect),
                        at => effects[at] = this.merged(&effects[at], &effect).map_err(|e| e.or_at(target.span))?,
                    }
                }
                Ok(())
            })?;
        }
        let formula = |Effect { cell, when, value }| {
            let kept = self.node_of(cell);
            let value = when.map_or(value, |when| self.add(Node::If(when, value, kept)));
            (cell, self.formula_of(value, site))
        };
        let formulas = effects.into_iter().map(formula).collect();
        let draws = self.fresh.take().map_or(Vec::new(), |fresh| fresh.draws);
        for &draw in &draws {
            let cell = self.model.cells(draw)[0];
            self.model.roles[cell as usize] = Role::Constant;
        }
        Ok((formulas, draws))
    }

    fn assignment(&mut self, target: &Expr, value: &Expr, open: Option<Id>) -> Result<Vec<Effect>> {
        if self.family_in(target).is_none() || self.target_cells(target)?.is_some() {
            let cells = self.state_cells(target)?;
            let values = match (&cells[..], &value.kind) {
                (&[cell], ExprKind::Table(_)) if !self.lower(target, None)?.is_list() => {
                    vec![self.one_value(cell, value)?]
                }
                _ => self.values_for(target, &cells, value)?,
            };
            return Ok(cells.into_iter().zip(values).map(|(cell, value)| Effect { cell, when: open, value }).collect());
        }
        let choices = self.picked_states(target)?;
        let value = self.one_value(choices[0].0, value)?;
        // An index that picks no element makes the first one's value undefined.
        let never = self.num(0.0);
        let is_found = choices.iter().fold(never, |any, choice| self.binary(Binary::Or, any, choice.1));
        let (undefined, is_lost) = (self.num(f64::NAN), self.unary(crate::expr::Unary::Not, is_found));
        let effect = |(at, (cell, mut when)): (usize, (Cell, Id))| {
            let mut value = value;
            if at == 0 {
                (when, value) =
                    (self.binary(Binary::Or, when, is_lost), self.add(Node::If(is_found, value, undefined)));
            }
            Effect { cell, when: Some(open.map_or(when, |open| self.add(Node::If(open, when, never)))), value }
        };
        Ok(choices.into_iter().enumerate().map(effect).collect())
    }

    /// A value for a state, where a table of weights is a draw.
    fn one_value(&mut self, cell: Cell, value: &Expr) -> Result<Id> {
        let like = self.model.kind(cell);
        let lowered = match value.kind {
            ExprKind::Table(_) => self.fresh_draw(Some(like), |this, drawn| this.law(value, drawn)),
            _ => self.lower(value, Some(like)),
        };
        let scalar = lowered.and_then(|lowered| self.as_scalar(&lowered, Some(like)));
        let checked = scalar.and_then(|(id, kind)| self.common_kind(like, kind).map(|_| id));
        checked.map_err(|error| error.or_at(value.span))
    }

    /// The states that an element with a varying index may be, each with the condition under which it is.
    fn picked_states(&mut self, target: &Expr) -> Result<Vec<(Cell, Id)>> {
        let (read, always) = (self.lower(target, None)?, self.num(1.0));
        let mut waiting = if let Val::Scalar(id, _) = read { vec![(id, always)] } else { Vec::new() };
        let mut choices = Vec::new();
        while let Some((id, when)) = waiting.pop() {
            if let Node::If(matches, then, otherwise) = self.nodes.nodes()[id as usize] {
                // The keys differ, so a later one matches only where this one does not.
                let both = if when == always { matches } else { self.binary(Binary::And, when, matches) };
                waiting.extend([(otherwise, when), (then, both)]);
            }
            choices.extend(self.cell_of(id).map(|cell| (cell, when)));
        }
        if choices.is_empty() || choices.iter().any(|choice| !self.model.dynamics.is_state(choice.0)) {
            return Err(Error::at(target.span, "an index that varies must pick one element of a family of states")
                .with_hint("declare it as in `state x[1..9] = 0`, and give an index for each axis"));
        }
        Ok(choices)
    }

    /// Two assignments to one state. It is undefined where both apply and disagree.
    fn merged(&mut self, first: &Effect, second: &Effect) -> Result<Effect> {
        if first.when.is_none() && second.when.is_none() {
            return Err(Error::new(format!("`{}` is assigned twice in one event", self.model.name(first.cell)))
                .with_hint("an event's assignments are simultaneous; keep one"));
        }
        let (always, undefined) = (self.num(1.0), self.num(f64::NAN));
        let [one, other] = [first.when, second.when].map(|when| when.unwrap_or(always));
        let agree = self.binary(Binary::Eq, first.value, second.value);
        let agreed = self.add(Node::If(agree, first.value, undefined));
        let own = self.add(Node::If(other, agreed, first.value));
        let (when, value) = (self.binary(Binary::Or, one, other), self.add(Node::If(one, own, second.value)));
        Ok(Effect { cell: first.cell, when: Some(when), value })
    }

    /// A value that is drawn each time the event fires, or for each term.
    pub(super) fn fresh_draw(
        &mut self,
        like: Option<Kind>,
        law: impl FnOnce(&mut Self, Drawn) -> Result<super::law::Mass>,
    ) -> Result<Val> {
        let cell = self.model.add_cell(Role::Unknown, f64::NAN, domain::REAL);
        let declared = if let Some(Kind::Label(labels)) = like { Some(labels) } else { None };
        let x = self.node_of(cell);
        let law = law(self, Drawn { x, declared, infer: declared.is_none() })?;
        let support = declared.unwrap_or(law.support);
        self.model.domain_ids[cell as usize] = if support == domain::PENDING { domain::REAL } else { support };
        if let Some(inner) = self.fresh.as_mut().and_then(|fresh| fresh.inner.as_mut()) {
            inner.push((x, law.law));
            return Ok(Val::Scalar(x, self.model.kind(cell)));
        }
        let (template, site) = (self.draw_template(x, law), self.fresh.as_ref().map_or(0, |fresh| fresh.site));
        let draw = self.instances(Sketch::of(vec![template]), site)[0];
        self.fresh.iter_mut().for_each(|fresh| fresh.draws.push(draw));
        Ok(Val::Scalar(x, self.model.kind(cell)))
    }
}
