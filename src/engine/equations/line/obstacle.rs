//! Says why a goal is out of reach: how close it comes, and what is in the way.

use super::curve::Curve;
use super::decimal::rounded;
use super::scan::{Sample, Scan};
use crate::budget::Stop;
use crate::engine::equations::system::{Row, Sense};
use crate::model::{Domain, Kind};
use crate::phrase;

pub fn notes(curve: &mut Curve) -> Result<Vec<String>, Stop> {
    let mut scan = Scan::new(curve);
    match scan.curve.domain {
        Domain::Real { .. } | Domain::Integers { .. } => scan.survey()?,
        listed => listed.values().try_for_each(|x| scan.sample(x).map(drop))?,
    }
    from_scan(&mut scan)
}

/// The side of a check that moves, as the model names it.
struct Quantity {
    row: Row,
    root: usize,
    name: String,
}

impl Quantity {
    fn of(curve: &Curve) -> Option<Quantity> {
        let system = curve.simulator.system;
        let row = curve.equation.or(curve.checks.first().copied().filter(|_| curve.checks.len() == 1))?;
        let (form, cells) = (Some(system.form(row)).filter(|form| form.sense != Sense::True)?, system.cells(row));
        let moves = form.expr.depends(|slot| system.model.is_unknown(cells[slot]));
        let root = usize::from(!moves[form.expr.roots[0] as usize]);
        let name = form.expr.text(form.expr.roots[root], &|slot| system.model.name(cells[slot]));
        let is_number = |&cell: &u32| matches!(system.model.kind(cell), Kind::Number | Kind::Whole);
        form.expr.root_slot(root).is_none_or(|slot| is_number(&cells[slot])).then_some(Quantity { row, root, name })
    }

    fn at(&self, curve: &mut Curve, x: f64) -> Result<f64, Stop> {
        let (is_solved, mut tape) = (curve.move_to(x)?, Vec::new());
        let form = curve.simulator.system.run(self.row, &curve.simulator.values, &mut tape);
        let value = if is_solved { form.expr.root(&tape, self.root) } else { f64::NAN };
        Ok(if value.abs() < 1e-40 { 0.0 } else { value })
    }
}

pub fn from_scan(scan: &mut Scan) -> Result<Vec<String>, Stop> {
    let (curve, mut notes) = (&mut *scan.curve, Vec::new());
    let model = curve.simulator.system.model;
    let (instrument, kind) = (model.name(curve.instrument), model.kind(curve.instrument));
    let place = |x: f64| format!("at {instrument} = {}", model.spell(if x.abs() < 1e-40 { 0.0 } else { x }, kind));
    let Some(Sample { x, .. }) = scan.closest else {
        return Ok(vec![format!("The model has no solution at any value of {instrument} that was tried.")]);
    };
    let Some(quantity) = Quantity::of(curve) else { return Ok(notes) };
    let (name, closest) = (&quantity.name, phrase::number(quantity.at(curve, x)?));
    if !scan.varies {
        return Ok(vec![format!("{instrument} has no effect on {name}, which stays at {closest}.")]);
    }
    if let Some([before, after]) = scan.jump {
        let (from, to) = (quantity.at(curve, before.x)?, quantity.at(curve, after.x)?);
        let (values, edge) = ([from, to].map(phrase::number), rounded(before.x, 12));
        notes.push(match curve.domain.is_real() {
            true if from.abs().min(to.abs()) > 1e13 => format!("{name} changes sign through a pole {}.", place(edge)),
            true => format!("{name} jumps from {} to {} {}.", values[0], values[1], place(edge)),
            false => {
                format!("{name} steps from {} {} to {} {}.", values[0], place(before.x), values[1], place(after.x))
            }
        });
    }
    notes.push(format!("The closest that {name} was found to come is {closest}, {}.", place(x)));
    Ok(notes)
}
