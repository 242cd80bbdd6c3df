//! Brings files into the model: the columns of a table, and the variables and tables of a network.

use smallvec::smallvec;

use super::program::Entry;
use super::table::{self, TableColumn};
use crate::base::error::{Error, Result};
use crate::base::source::{Name, Place};
use crate::expr::{Builder, Expr, Table};
use crate::formats::{Network, Variables};
use crate::model::family::{Block, Family, Source};
use crate::model::linear;
use crate::model::{Cell, Domain, Entity, Instance, Kind, Kinds, Model, Origin, Role, Template, TemplateKind};

/// The family of a network whose variables are numbered.
const NUMBERED: &str = "x";

pub const TWICE: &str = "name a table, as in `data \"file.csv\" as T`, and its columns are `T.name`; or rename one";

/// A name that a file declares.
pub enum Imported<'a> {
    Column {
        column: TableColumn<'a>,
        place: &'a Place,
    },
    Named {
        states: &'a [Name],
        place: &'a Place,
    },
    Numbered {
        sizes: &'a [usize],
        place: &'a Place,
    },
    /// A column of a linear programme, or else its objective.
    Linear {
        column: Option<&'a linear::Column>,
        place: &'a Place,
    },
}

/// How strong a right something in a file has to its name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    OneOfKeys,
    OnlyKey,
    Full,
}

impl<'a> Imported<'a> {
    pub fn all(entry: &'a Entry, model: &mut Model) -> Vec<(Name, Imported<'a>)> {
        match entry {
            Entry::Data(sheet, name, place) => {
                let columns = table::columns(sheet, name.as_ref(), model).into_iter();
                columns.map(|(name, column)| (name, Imported::Column { column, place })).collect()
            }
            Entry::Network(network, place) => match &network.variables {
                Variables::Named(all) => {
                    all.iter().map(|(name, states)| (name.clone(), Imported::Named { states, place })).collect()
                }
                Variables::Numbered(sizes) => vec![(NUMBERED.into(), Imported::Numbered { sizes, place })],
                Variables::None => Vec::new(),
            },
            Entry::Linear(own, place) => {
                let columns = own.columns.iter().map(|column| (column.name.clone(), Some(column)));
                let all = columns.chain([(linear::OBJECTIVE.into(), None)]);
                all.map(|(name, column)| (name, Imported::Linear { column, place })).collect()
            }
            Entry::Declared(_) | Entry::Workbook(..) => Vec::new(),
        }
    }

    pub fn place(&self) -> &'a Place {
        match self {
            Imported::Column { place, .. } | Imported::Named { place, .. } | Imported::Numbered { place, .. } => place,
            Imported::Linear { place, .. } => place,
        }
    }

    pub fn source(&self) -> Source {
        if let Imported::Column { column, .. } = self { column.source() } else { Source::Script }
    }

    pub fn claim(&self) -> Claim {
        match self {
            Imported::Column { column, .. } if column.source() == Source::Key => {
                if column.is_among_keys() {
                    Claim::OneOfKeys
                } else {
                    Claim::OnlyKey
                }
            }
            _ => Claim::Full,
        }
    }

    /// What keeps it from being read.
    pub fn fault(&self) -> Option<&Error> {
        if let Imported::Column { column, .. } = self { column.fault() } else { None }
    }

    pub fn has_domain(&self) -> bool {
        !matches!(self, Imported::Column { .. } | Imported::Linear { column: None, .. })
    }

    pub fn kinds(&self) -> Kinds {
        match self {
            Imported::Column { column, .. } => column.kinds(),
            Imported::Named { .. } | Imported::Linear { .. } => smallvec![],
            Imported::Numbered { .. } => smallvec![Kind::Number],
        }
    }

    pub fn blocks(&self) -> Vec<Block> {
        match self {
            Imported::Column { column, .. } => column.blocks(),
            Imported::Named { .. } | Imported::Linear { .. } => vec![smallvec![]],
            Imported::Numbered { sizes, .. } => vec![smallvec![(0, sizes.len() as i64 - 1)]],
        }
    }

    /// Gives the family's cells what the file says of them, and returns those cells.
    pub fn fill(&self, model: &mut Model, family: &Family) -> Result<Vec<Cell>> {
        if self.kinds() != family.kinds() {
            return Err(Error::new(format!("`{}` is imported twice, with other indices each time", family.name))
                .with_hint(TWICE));
        }
        let mut cells = Vec::with_capacity(family.cells().len());
        model.observed.0.resize(model.roles.len(), false);
        let mut put = |model: &mut Model, index: &[i64], role, value: f64, domain| {
            let Some(cell) = family.locate(index) else { return };
            let at = cell as usize;
            (model.roles[at], model.values[at], model.domain_ids[at]) = (role, value, domain);
            model.observed.0[at] = !value.is_nan();
            cells.push(cell);
        };
        match self {
            Imported::Column { column, .. } => {
                let (values, domain) = column.values(model)?;
                for (row, &value) in values.iter().enumerate() {
                    put(model, &column.index(row), Role::Input, value, domain);
                }
            }
            Imported::Named { states, .. } => {
                let domain = model.named_labels(*states);
                model.mark_written(domain, true);
                put(model, &[], Role::Unknown, f64::NAN, domain);
            }
            Imported::Linear { column, .. } => {
                let domain = model.add_domain(column.map_or(Domain::EVERY_REAL, super::linear::domain));
                put(model, &[], Role::Unknown, f64::NAN, domain);
            }
            Imported::Numbered { sizes, .. } => {
                for (at, &size) in sizes.iter().enumerate() {
                    let domain = model.add_domain(Domain::Integers { lo: 0.0, hi: size as f64 - 1.0 });
                    put(model, &[at as i64], Role::Unknown, f64::NAN, domain);
                }
            }
        }
        // Where a table has several keys, each comes in many rows.
        if self.source() == Source::Key {
            cells.sort_unstable();
            cells.dedup();
        }
        Ok(cells)
    }
}

impl Model {
    /// The instances of a network's tables and of its evidence.
    pub(super) fn network_instances(&mut self, network: &Network, place: &Place) -> Result<Vec<Instance>> {
        let cell = |model: &Model, variable: usize| {
            let (name, index) = match &network.variables {
                Variables::Named(all) => (&*all[variable].0, &[][..]),
                _ => (NUMBERED, &[variable as i64][..]),
            };
            let family = match model.names.get(name) {
                Some(&Entity::Family(family)) if model.families[family].axes.len() == index.len() => Some(family),
                _ => None,
            };
            family.and_then(|family| model.element(family, index)).ok_or_else(|| {
                Error::new(format!("the evidence is about `{name}[{variable}]`, which does not exist"))
                    .with_hint("import the `.uai` file that this evidence belongs to")
            })
        };
        let mut instances = Vec::new();
        let mut add = |model: &mut Model, template: Template, cells: &[Cell], text: String| {
            let (template, site) = (model.add_template(template), model.add_site(place.clone(), Origin::Model, false));
            model.sites[site as usize].text = Some(text);
            instances.push(model.instantiate(template, cells, site));
        };
        for factor in &network.factors {
            let cells = factor.scope.iter().map(|&variable| cell(self, variable)).collect::<Result<Vec<Cell>>>()?;
            let mut names: Vec<String> = cells.iter().map(|&cell| self.name(cell)).collect();
            let text = match names.pop_if(|_| factor.defines) {
                Some(child) if names.is_empty() => format!("P({child})"),
                Some(child) => format!("P({child} | {})", names.join(", ")),
                None => format!("table({})", names.join(", ")),
            };
            let kind = TemplateKind::Table { weights: Table(factor.weights.clone()), defines: factor.defines };
            add(self, Template { kind, expr: Expr::default(), slots: cells.len(), law: None }, &cells, text);
        }
        for &(variable, value) in &network.evidence {
            let (cell, mut nodes) = (cell(self, variable)?, Builder::default());
            self.check_in_domain(cell, value as f64)?;
            let roots = [nodes.slot(0), nodes.num(value as f64)];
            let template = Template {
                kind: TemplateKind::Equation { defines: false },
                expr: nodes.finish(&roots),
                slots: 1,
                law: None,
            };
            add(self, template, &[cell], format!("{} == {value}", self.name(cell)));
        }
        Ok(instances)
    }
}
