//! What a prompt can say about a model: its names, and a line on each.
#![cfg(feature = "cli")]

use super::{Constant, Domain, Entity, Model, Role, domain};
use crate::base::phrase;
use crate::base::source::Name;

impl Model {
    /// The names of values, and the labels.
    pub fn vocabulary(&self) -> [Vec<Name>; 2] {
        [self.names.keys().cloned().collect(), self.labels.names.to_vec()]
    }

    /// A sentence that says what a name is.
    pub fn about(&self, name: &str) -> Option<String> {
        let family = match self.names.get(name) {
            Some(Entity::Family(family)) => &self.families[*family],
            Some(Entity::Constant(Constant::Scalar(x, kind))) => {
                return Some(format!("{name} is the constant {}.", self.spell(*x, *kind)));
            }
            Some(Entity::Table(table)) => {
                return Some(format!("{name} is a table with the columns {}.", phrase::list(&table.families)));
            }
            Some(Entity::Unreadable(error)) => {
                return Some(format!("{name} is a column that cannot be read: {}.", error.message()));
            }
            Some(_) => return Some(format!("{name} is a constant.")),
            None => {
                let label = self.labels.find(name)? as f64;
                let holds = |id: &u32| matches!(self.domain_at(*id), own @ Domain::Labels(_) if own.contains(label));
                let widest =
                    (0..self.domains.len() as u32).filter(holds).max_by_key(|&id| self.domain_at(id).size())?;
                return Some(format!("{name} is a label in {}.", self.domain_text(widest)));
            }
        };
        let cells: Vec<_> = family.cells().filter(|&cell| self.role(cell) != Role::Absent).collect();
        let (&first, &last) = cells.first().zip(cells.last())?;
        let domain = self.domain_id(last);
        let within = if domain == domain::REAL { String::new() } else { format!(" in {}", self.domain_text(domain)) };
        let unknowns = cells.iter().filter(|&&cell| self.is_unknown(cell)).count();
        if family.axes.is_empty() {
            let value = self.spell(self.value(first), self.kind(first));
            return Some(if self.dynamics.is_state(first) {
                format!("{name} is a state{within}.")
            } else if unknowns == 1 {
                format!("{name} is an unknown{within}.")
            } else {
                format!("{name} is an input{within}, now {value}.")
            });
        }
        let counts = [(cells.len() - unknowns, "input"), (unknowns, "unknown")].into_iter().filter(|count| count.0 > 0);
        let counts = phrase::list(counts.map(|(count, noun)| phrase::count(count, noun)).collect::<Vec<_>>());
        Some(format!("{name} is a family of {counts}{within}, from {} to {}.", self.name(first), self.name(last)))
    }
}
