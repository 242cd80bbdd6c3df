//! Turns the items of a query's list into named formulas.

use smallvec::smallvec;

use super::ask::{Asker, Bound};
use super::expression::{Lowerer, Val};
use super::repeat::Sketch;
use crate::base::Verb;
use crate::base::error::{Error, Result};
use crate::base::source::{Place, one_line};
use crate::model::{Kind, Model, Origin, Output, TemplateKind};
use crate::syntax::ast::{Expr, Item};

impl Asker<'_> {
    pub fn outputs(&mut self, items: &[Item]) -> Result<Vec<Output>> {
        let (mut outputs, verb, source) = (Vec::new(), self.query.verb, &self.query.place.source);
        let is_list = std::ptr::eq(items, &self.query.items[..]);
        for item in items {
            let place = Place::new(source, item.expr.span);
            let site = self.question.model.add_site(place.clone(), Origin::Target, false);
            self.each(item, |mut lowerer, bound| {
                let before = outputs.len();
                let turn: Vec<String> = bound.iter().map(|(_, x, kind)| lowerer.model.spell(*x, *kind)).collect();
                let cells = lowerer.cells(&item.expr)?.filter(|cells| cells.len() > 1 || lowerer.is_plain(&item.expr));
                if let Some(cells) = cells {
                    outputs.extend(lowerer.model.outputs_of(&cells, &place));
                } else {
                    let name = item_text(lowerer.model, &item.expr, &place, bound);
                    outputs.extend(lowerer.formulas(&item.expr, name, verb == Verb::Marginal, site)?);
                }
                let count = outputs.len() - before;
                for (at, output) in outputs[before..].iter_mut().enumerate() {
                    let Some(alias) = &item.alias else { break };
                    let index =
                        output.name.rfind('[').filter(|_| output.name.ends_with(']')).map(|open| &output.name[open..]);
                    output.name = match index {
                        _ if count == 1 && bound.is_empty() => alias.name.to_string(),
                        Some(index) if count > 1 => format!("{}{index}", alias.name),
                        _ if count == 1 => format!("{}[{}]", alias.name, turn.join(", ")),
                        _ => format!("{}[{}]", alias.name, at + 1),
                    };
                }
                Ok(())
            })?;
            let wrong = |output: &&Output| match (verb, output.kind()) {
                (Verb::Prob | Verb::Assert, kind) => kind != Kind::Bool,
                (Verb::Mean | Verb::Summary | Verb::Bounds | Verb::Minimize | Verb::Maximize, kind) => {
                    matches!(kind, Kind::Label(_))
                }
                _ => false,
            };
            if let Some(output) = outputs.iter().find(wrong).filter(|_| is_list) {
                let (wanted, hint) = match verb {
                    Verb::Prob => {
                        ("a condition", format!("compare it, as in `prob {} == ..`, or ask `marginal`", output.name))
                    }
                    Verb::Assert => ("a condition", format!("compare it, as in `assert {} > 0`", output.name)),
                    _ => ("a number", "`marginal` gives the chance of each label".into()),
                };
                return Err(Error::at(
                    item.expr.span,
                    format!("`{}` takes {wanted}, and `{}` is not one", verb.word(), output.name),
                )
                .with_hint(hint));
            }
        }
        Ok(outputs)
    }
}

/// The item's text as typed, with the value of each loop variable in its place.
fn item_text(model: &Model, expr: &Expr, place: &Place, bound: Bound) -> String {
    let (mut found, mut waiting) = (Vec::new(), vec![expr]);
    while let Some(part) = waiting.pop().filter(|_| !bound.is_empty()) {
        let variable = part.as_name().and_then(|name| bound.iter().rfind(|variable| variable.0 == *name));
        found.extend(variable.map(|(_, x, kind)| (part.span, model.spell(*x, *kind))));
        part.kind.parts(|inner| waiting.push(inner));
    }
    found.sort_by_key(|(span, _)| std::cmp::Reverse(span.start));
    let mut text = place.text().to_owned();
    for (span, value) in found {
        text.replace_range((span.start - place.span.start) as usize..(span.end - place.span.start) as usize, &value);
    }
    one_line(&text)
}

impl Lowerer<'_> {
    /// Whether reading the expression is free of faults, such as an input with no value.
    fn is_plain(&mut self, expr: &Expr) -> bool {
        self.lower(expr, None).is_ok()
    }

    fn formulas(mut self, expr: &Expr, name: String, joint: bool, site: u32) -> Result<Vec<Output>> {
        // An item that is undefined is only null, so none of it must be defined.
        let value = self.with_totals(|this| this.lower(expr, None), |_| Vec::new())?;
        let (is_list, is_joint) = (value.is_list(), joint && matches!(value, Val::Tuple(_)));
        let value = if is_joint { Val::List(self.items(&value)?.into()) } else { value };
        let shape = self.shape(&value)?;
        let items = if value.is_list() { self.flatten(value)? } else { vec![value] };
        let scalars = items.iter().map(|item| self.as_scalar(item, None)).collect::<Result<Vec<_>>>();
        let scalars = scalars.map_err(|error| error.or_at(expr.span))?;
        let templates = scalars.iter().map(|scalar| (TemplateKind::Formula, smallvec![scalar.0])).collect();
        let parts = self.instances(Sketch::of(templates), site).into_iter().zip(scalars.iter().map(|scalar| scalar.1));
        if is_joint {
            return Ok(vec![Output { name, parts: parts.collect() }]);
        }
        let stem = if expr.as_name().is_some() { name.clone() } else { format!("({name})") };
        let is_table = shape.len() == 2 && shape[0] * shape[1] == scalars.len();
        let name = |at: usize| match is_list {
            true if is_table => format!("{stem}[{}, {}]", at / shape[1] + 1, at % shape[1] + 1),
            true => format!("{stem}[{}]", at + 1),
            false => name.clone(),
        };
        Ok(parts.enumerate().map(|(at, part)| Output { name: name(at), parts: smallvec![part] }).collect())
    }
}

impl Model {
    /// Whether the name is that of a single input.
    pub fn is_input(&self, name: &str) -> bool {
        let Some(crate::model::Entity::Family(family)) = self.names.get(name) else { return false };
        self.families[*family].axes.is_empty() && !self.families[*family].cells().any(|cell| self.is_unknown(cell))
    }
}
