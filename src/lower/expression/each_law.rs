//! Laws whose parameters are lists, as in `sales ~ normal(slope * stores, noise)`. Each element has its own.

use super::law::{Drawn, Mass, takes_numbers};
use super::{Lowerer, Val};
use crate::base::error::Result;
use crate::base::source::Name;
use crate::syntax::ast::{Argument, Expr, ExprKind};

/// One element's value, and then its parameters.
pub struct Element(Val);

impl Element {
    pub fn value(&self) -> &Val {
        &self.0.parts()[0]
    }
}

impl Lowerer<'_> {
    /// Pairs what is drawn with the parameters of its law. There are none unless some parameter is a list.
    pub fn elements_of_law(&mut self, drawn: &Val, law: &Expr) -> Result<Option<Vec<Element>>> {
        let ExprKind::Call(name, arguments) = &law.kind else { return Ok(None) };
        if !takes_numbers(&name.name, arguments) || self.function(&name.name).is_some() {
            return Ok(None);
        }
        let parameters = arguments.iter().map(|own| self.lower(&own.value, None)).collect::<Result<Vec<Val>>>()?;
        if !parameters.iter().any(Val::is_list) {
            return Ok(None);
        }
        let mut elements = drawn.clone();
        for (parameter, argument) in parameters.iter().zip(arguments) {
            let longer = self.spread(&elements, parameter, &mut |_, element, own| {
                Ok(Val::Tuple(element.parts().iter().chain([own]).cloned().collect()))
            });
            elements = longer.map_err(|error| error.or_at(argument.value.span))?;
        }
        Ok(Some(self.flatten(elements)?.into_iter().map(Element).collect()))
    }

    pub fn law_of_element(&mut self, law: &Expr, element: &Element, drawn: Drawn) -> Result<Mass> {
        let ExprKind::Call(name, arguments) = &law.kind else { return self.law(law, drawn) };
        let (outer, mut own) = (self.locals.len(), Vec::new());
        for (at, (argument, value)) in arguments.iter().zip(&element.0.parts()[1..]).enumerate() {
            // No script can spell it.
            let variable: Name = format!("`parameter {at}").into();
            self.bind(&variable, value.clone());
            let value = Expr { kind: ExprKind::Name(variable), span: argument.value.span, depth: 1 };
            own.push(Argument { name: argument.name.clone(), value });
        }
        let like = drawn.declared.map(|domain| self.model.domain_at(domain).kind(domain));
        let mass = self.named_law(name, &own, drawn, like);
        self.locals.truncate(outer);
        mass.map_err(|error| error.or_at(law.span))
    }
}
