//! What gives each unknown of a model its value, and in what order. This needs the model's structure only.

use crate::base::error::{Error, Result};
use crate::model::{Cell, Instance, Law, Model, TemplateKind};
use crate::numeric::components::components;
use crate::simulate::forward::members;

#[derive(Clone, Copy)]
pub enum Source {
    /// A continuous draw that is not observed.
    Draw(Instance),
    /// It is summed out.
    Finite,
    /// An equation, with the root that is its value.
    Formula(Instance, usize),
    Routine(usize),
}

pub struct Sources {
    /// Each cell comes after those that it reads.
    pub order: Vec<(Cell, Source)>,
    /// The instances that give no cell.
    pub factors: Vec<Instance>,
}

fn refusal(model: &Model, cell: Cell, fault: &str, hint: &str) -> Error {
    Error::new(format!("`{}` {fault}", model.name(cell))).with_hint(hint)
}

impl Sources {
    /// The error says why the model has no density that can be worked out.
    pub fn new(model: &Model) -> Result<Sources> {
        let (mut sources, mut factors) = (vec![None; model.roles.len()], members(model)?);
        for (number, routine) in model.routines.iter().enumerate() {
            if routine.sloped(&[], 1.0).is_none() {
                return Err(Error::new("the evidence depends on a path or a function that has no slopes"));
            }
            routine.gives().into_iter().for_each(|cell| sources[cell as usize] = Some(Source::Routine(number)));
        }
        // A definition comes before an observation, and that before a draw.
        for giver in [definition, formula, continuous] {
            factors.retain(|&instance| match giver(model, instance) {
                Some((cell, source)) if sources[cell as usize].is_none() => {
                    sources[cell as usize].replace(source).is_some()
                }
                _ => true,
            });
        }
        for &factor in factors.iter().filter(|&&factor| model.template(factor).is_random()) {
            for &cell in model.cells(factor).iter().filter(|&&cell| model.is_unknown(cell)) {
                let source = &mut sources[cell as usize];
                *source = source.or(model.domain(cell).size().map(|_| Source::Finite));
            }
        }
        let reads: Vec<Vec<Cell>> = model.routines.iter().map(|routine| routine.reads(model)).collect();
        let needs = |cell: usize| {
            let cells = match sources[cell] {
                Some(Source::Draw(own) | Source::Formula(own, _)) => model.cells(own),
                Some(Source::Routine(number)) => &reads[number],
                _ => &[],
            };
            cells.iter().map(|&cell| cell as usize)
        };
        let ((cells, ends), mut order) = (components(sources.len(), needs), Vec::new());
        for ends in ends.windows(2) {
            let cell = cells[ends[0]] as Cell;
            if ends[1] - ends[0] > 1 {
                return Err(refusal(model, cell, "depends on itself", "give it by a formula of the draws"));
            }
            order.extend(sources[cell as usize].map(|source| (cell, source)));
        }
        let mut read = model.members().flat_map(|own| model.cells(own)).chain(reads.iter().flatten()).copied();
        match read.find(|&cell| model.is_unknown(cell) && sources[cell as usize].is_none()) {
            None => Ok(Sources { order, factors }),
            Some(cell) if !factors.iter().any(|&own| model.is_draw(own) && model.cells(own)[0] == cell) => Err(
                refusal(model, cell, "has no formula or draw of its own", "define it with `=`, or draw it with `~`"),
            ),
            Some(cell) => Err(match model.domain(cell).is_real() {
                true => refusal(model, cell, "has both a density and point masses", "draw the branch on its own"),
                false => refusal(model, cell, "has endlessly many values", "declare a domain such as `in 0..200`"),
            }),
        }
    }

    /// How many variables are summed out.
    pub fn finite(&self) -> usize {
        self.order.iter().filter(|own| matches!(own.1, Source::Finite)).count()
    }

    /// The continuous draws, which are the coordinates.
    pub fn drawn(&self) -> impl Iterator<Item = Cell> {
        self.draws().map(|own| own.0)
    }

    pub fn draws(&self) -> impl Iterator<Item = (Cell, Instance)> {
        self.order.iter().filter_map(|own| if let Source::Draw(draw) = own.1 { Some((own.0, draw)) } else { None })
    }
}

fn definition(model: &Model, instance: Instance) -> Option<(Cell, Source)> {
    formula(model, instance).filter(|_| model.template(instance).kind == TemplateKind::Equation { defines: true })
}

fn formula(model: &Model, instance: Instance) -> Option<(Cell, Source)> {
    let (cell, expr, cells) = (model.pinned_by(instance)?, &model.template(instance).expr, model.cells(instance));
    let side = usize::from(expr.root_slot(0).is_some_and(|slot| cells[slot] == cell));
    let is_implicit = expr.depends(|slot| cells[slot] == cell)[expr.roots[side] as usize];
    (!is_implicit).then_some((cell, Source::Formula(instance, side)))
}

fn continuous(model: &Model, instance: Instance) -> Option<(Cell, Source)> {
    let is_continuous = |law: &&Law| law.has_density() && !law.is_mixed();
    let cell = model.template(instance).law.as_ref().filter(is_continuous).map(|_| model.cells(instance)[0])?;
    model.is_unknown(cell).then_some((cell, Source::Draw(instance)))
}
