//! Turns the items of a query's list into named formulas.

use smallvec::smallvec;

use super::ask::{Asker, Bound};
use super::expression::{Lowerer, Val};
use super::repeat::Sketch;
use crate::base::error::{Error, Result};
use crate::base::source::{Place, one_line};
use crate::base::{Value, Verb};
use crate::model::pivot::Element;
use crate::model::{Kind, Model, Origin, Output, TemplateKind};
use crate::syntax::ast::{Clause, Expr, ExprKind, Ident, Item, Query};

impl Asker<'_> {
    pub fn outputs(&mut self, items: &[Item]) -> Result<Vec<Output>> {
        let (mut outputs, verb, source) = (Vec::new(), self.query.verb, &self.query.place.source);
        let is_list = std::ptr::eq(items, &self.query.items[..]);
        let (has_by, mut elements) = (index_names(self.query).is_some(), Vec::new());
        for item in items {
            let place = Place::new(source, item.expr.span);
            let site = self.question.model.add_site(place.clone(), Origin::Target, false);
            self.each(item, |mut lowerer, bound| {
                let listed = lowerer.listed(item, &place, bound, (verb, site), has_by || item.alias.is_some())?;
                for (output, element) in listed {
                    elements.extend(element.filter(|_| has_by).map(|element| (output.name.clone(), element)));
                    outputs.push(output);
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
        self.elements.extend(elements);
        Ok(outputs)
    }
}

/// The names after `by`. A chart has its own way with indices.
pub fn index_names(query: &Query) -> Option<&[Ident]> {
    let mut clauses = query.clauses.iter().filter(|_| !query.plot);
    clauses.find_map(|(_, clause)| if let Clause::By(names) = clause { Some(&names[..]) } else { None })
}

fn indexed(name: &str, index: &[Value]) -> String {
    let spelt = |entry: &Value| if let Value::Text(text) = entry { text.to_string() } else { entry.to_string() };
    match index {
        [] => name.to_owned(),
        _ => format!("{name}[{}]", index.iter().map(spelt).collect::<Vec<_>>().join(", ")),
    }
}

/// Whether the item is a family at its own indices: each is a range or one of the loop variables, which all occur.
fn is_family(expr: &Expr, bound: Bound) -> bool {
    let Some((_, indices)) = expr.as_element() else { return false };
    let is_variable = |index: &Expr| bound.iter().any(|variable| index.as_name() == Some(&variable.0));
    indices.iter().all(|index| is_variable(index) || matches!(index.kind, ExprKind::Range(..)))
        && bound.iter().all(|variable| indices.iter().any(|index| index.as_name() == Some(&variable.0)))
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
    /// One turn of an item. If they are wanted, each output comes with its family and its index.
    fn listed(
        &mut self,
        Item { expr, alias, .. }: &Item,
        place: &Place,
        bound: Bound,
        (verb, site): (Verb, u32),
        wants_indices: bool,
    ) -> Result<Vec<(Output, Option<Element>)>> {
        let spelt = |&(_, x, kind): &(_, f64, Kind)| {
            self.model.present(x, if kind == Kind::Number { Kind::Whole } else { kind })
        };
        let turn: Vec<Value> = bound.iter().map(spelt).collect();
        let cells = self.cells(expr)?.filter(|cells| cells.len() > 1 || self.is_plain(expr));
        let (mut outputs, inner): (Vec<Output>, Vec<Vec<Value>>) = match &cells {
            Some(cells) => {
                let keys = cells.iter().filter(|_| wants_indices).map(|&cell| self.model.key_of(cell)).collect();
                (self.model.outputs_of(cells, place), keys)
            }
            None => {
                let name = item_text(self.model, expr, place, bound);
                let stem = match alias {
                    Some(alias) => indexed(&alias.name, &turn),
                    None if expr.as_name().is_some() => name.clone(),
                    None => format!("({name})"),
                };
                self.formulas(expr, [name, stem], verb == Verb::Marginal, site)?.into_iter().unzip()
            }
        };
        if !wants_indices {
            return Ok(outputs.into_iter().map(|output| (output, None)).collect());
        }
        if let Some(alias) = alias.as_ref().filter(|_| cells.is_some() || outputs.len() == 1) {
            let is_alone = outputs.len() == 1;
            for (output, inner) in outputs.iter_mut().zip(&inner) {
                output.name = indexed(&alias.name, if is_alone { &turn } else { inner });
            }
        }
        let whole = expr.as_element().filter(|_| cells.is_some() && is_family(expr, bound));
        let family = alias.as_ref().map(|alias| &alias.name).or(whole.map(|whole| whole.0));
        let family = family.cloned().unwrap_or_else(|| one_line(place.text()).into());
        // An index that picks one entry is no axis of the item.
        let given = expr.as_element().filter(|_| cells.is_some()).map_or(&[][..], |element| element.1);
        let is_picked = |axis: usize| {
            !matches!(given[axis].kind, ExprKind::Range(..))
                && inner.windows(2).all(|pair| pair[0][axis] == pair[1][axis])
        };
        let picked: Vec<usize> = (0..given.len()).filter(|&axis| whole.is_none() && is_picked(axis)).collect();
        let element = |inner: &Vec<Value>| {
            let own = inner.iter().enumerate().filter(|(axis, _)| !picked.contains(axis)).map(|pair| pair.1);
            let index = turn.iter().filter(|_| whole.is_none()).chain(own).cloned().collect();
            Some(Element { family: family.clone(), index })
        };
        Ok(outputs.into_iter().zip(inner.iter().map(element)).collect())
    }

    /// Whether reading the expression is free of faults, such as an input with no value.
    fn is_plain(&mut self, expr: &Expr) -> bool {
        self.lower(expr, None).is_ok()
    }

    /// The outputs of an expression, each with its index. In a list they are named after the stem.
    fn formulas(
        &mut self,
        expr: &Expr,
        [name, stem]: [String; 2],
        joint: bool,
        site: u32,
    ) -> Result<Vec<(Output, Vec<Value>)>> {
        // An item that is undefined is only null, so none of it must be defined.
        let value = self.with_totals(|this| this.lower(expr, None), |_| Vec::new())?;
        let is_joint = joint && matches!(value, Val::Tuple(_));
        let value = if is_joint { Val::List(self.items(&value)?.into()) } else { value };
        let shape = self.shape(&value)?;
        let (indices, items): (Vec<Vec<Value>>, Vec<Val>) = self.entries(value)?.into_iter().unzip();
        let scalars = items.iter().map(|item| self.as_scalar(item, None)).collect::<Result<Vec<_>>>();
        let scalars = scalars.map_err(|error| error.or_at(expr.span))?;
        let templates = scalars.iter().map(|scalar| (TemplateKind::Formula, smallvec![scalar.0])).collect();
        let parts = self.instances(Sketch::of(templates), site).into_iter().zip(scalars.iter().map(|scalar| scalar.1));
        if is_joint {
            return Ok(vec![(Output { name, parts: parts.collect() }, Vec::new())]);
        }
        let stem = if shape.is_empty() { name } else { stem };
        let output = |(at, (part, index)): (usize, (_, Vec<Value>))| {
            // Numbered lists count from 1 in a name, whatever the indices of the families in them.
            let places = match shape[..] {
                _ if index.is_empty() || index.iter().any(|entry| matches!(entry, Value::Text(_))) => None,
                [rows, columns] if rows * columns == scalars.len() => Some(vec![at / columns, at % columns]),
                _ => Some(vec![at]),
            };
            let places: Option<Vec<Value>> =
                places.map(|all| all.iter().map(|&at| Value::Integer(at as i64 + 1)).collect());
            (Output { name: indexed(&stem, places.as_ref().unwrap_or(&index)), parts: smallvec![part] }, index)
        };
        Ok(parts.zip(indices).enumerate().map(output).collect())
    }
}

impl Model {
    /// Whether the name is that of a single input.
    pub fn is_input(&self, name: &str) -> bool {
        let Some(crate::model::Entity::Family(family)) = self.names.get(name) else { return false };
        self.families[*family].axes.is_empty() && !self.families[*family].cells().any(|cell| self.is_unknown(cell))
    }
}
