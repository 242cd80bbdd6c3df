//! Says why a goal is out of reach: how close it comes, and what is in the way.

use super::curve::Curve;
use super::scan::{Sample, Scan};
use crate::base::budget::Stop;
use crate::base::phrase;
use crate::interval::decimal::rounded;
use crate::judge::tolerance::NARROW;
use crate::mcse::system::{Row, Sense};
use crate::mcse::wording;
use crate::model::{Domain, Kind};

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
        let row = curve.only_check()?;
        let (form, cells) = (Some(system.form(row)).filter(|form| form.sense != Sense::True)?, system.cells(row));
        let moves = form.expr.depends(|slot| system.model.is_unknown(cells[slot]));
        let root = usize::from(!moves[form.expr.roots[0] as usize]);
        let name = wording::side(system, row, form.expr.roots[root]);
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

/// A rounder value of the instrument that comes as close as the sample does.
fn rounder(curve: &mut Curve, sample: Sample) -> Result<f64, Stop> {
    for x in [0.0].into_iter().chain((1..=6).map(|digits| rounded(sample.x, digits))) {
        if curve.domain.contains(x) && curve.gap(x)?.abs() <= sample.gap.abs() * (1.0 + 1e-13) {
            return Ok(x);
        }
    }
    Ok(sample.x)
}

pub fn from_scan(scan: &mut Scan) -> Result<Vec<String>, Stop> {
    let (curve, mut notes) = (&mut *scan.curve, Vec::new());
    let model = curve.simulator.system.model;
    let (instrument, kind) = (model.name(curve.instrument), model.kind(curve.instrument));
    let spell = |x: f64| format!("{instrument} = {}", model.spell(if x.abs() < 1e-40 { 0.0 } else { x }, kind));
    let Some(closest) = scan.closest else {
        return Ok(vec![format!("The model has no solution at any value of {instrument} that was tried.")]);
    };
    let Some(quantity) = Quantity::of(curve) else { return Ok(notes) };
    let (name, x) = (&quantity.name, rounder(curve, closest)?);
    let (value, mut place) = (phrase::number(quantity.at(curve, x)?), format!("at {}", spell(x)));
    if !scan.varies {
        return Ok(vec![format!("{instrument} has no effect on {name}, which stays at {value}.")]);
    }
    // The target itself may be in reach, with another condition in the way.
    if curve.checks.len() > 1 && curve.simulator.check(quantity.row)?.is_none() {
        return Ok(vec![format!("{name} is {value} {place}, but the other conditions fail there.")]);
    }
    if let Some([before, after]) = scan.jump {
        let (from, to) = (quantity.at(curve, before.x)?, quantity.at(curve, after.x)?);
        let (values, edge) = ([from, to].map(phrase::number), rounded(before.x, 12));
        notes.push(match curve.domain.is_real() {
            true if from.abs().min(to.abs()) > 1e13 => {
                format!("{name} changes sign through a pole at {}.", spell(edge))
            }
            true => format!("{name} jumps from {} to {} at {}.", values[0], values[1], spell(edge)),
            false => format!(
                "{name} steps from {} at {} to {} at {}.",
                values[0],
                spell(before.x),
                values[1],
                spell(after.x)
            ),
        });
        if x != edge && (x - edge).abs() <= NARROW * edge.abs().max(1.0) {
            place = format!("just {} {}", if x > edge { "above" } else { "below" }, spell(edge));
        }
    }
    let (far, farther) = (x + 1e6 * (x - curve.current), x + 1e12 * (x - curve.current));
    let is_beyond = far != x && curve.domain.contains(farther.round()) && !curve.is_costly();
    if is_beyond && (closest.gap == 0.0 || x.abs() > 1e12) && curve.gap(far)?.abs() <= closest.gap.abs() {
        let limit = quantity.at(curve, farther)?;
        let (limit, way) = (if limit.abs() < 1e-12 { 0.0 } else { limit }, if far > x { "rises" } else { "falls" });
        notes.extend(
            limit
                .is_finite()
                .then(|| format!("{name} only approaches {} as {instrument} {way}.", phrase::number(limit))),
        );
    } else {
        notes.push(format!("The closest that {name} was found to come is {value}, {place}."));
    }
    Ok(notes)
}
