//! Standard errors from the observed information, which is the curvature of the log-likelihood at its peak.

use super::Likelihood;
use super::terms::Terms;
use crate::error::Result;
use crate::phrase;

/// The curvature takes about this number squared of runs.
const MOST_INPUTS: usize = 40;
/// An input is not identified if the others can undo all but this share of its effect.
const LEAST_PIVOT: f64 = 1e-5;

/// A way to move: one input rises, and in a row the largest entry falls by as much.
struct Direction {
    up: usize,
    down: Option<usize>,
    step: f64,
    /// The log-likelihood's fall over a step forward and a step back, together.
    fall: f64,
}

struct Peak<'a, 'b> {
    terms: &'a Terms,
    likelihood: &'a mut Likelihood<'b>,
    point: &'a [f64],
    height: f64,
}

impl Peak<'_, '_> {
    /// The fall over these moves and their opposite. There is none if either leaves the valid inputs.
    fn fall(&mut self, directions: &[&Direction]) -> Result<Option<f64>> {
        let mut fall = 0.0;
        for side in [-1.0, 1.0] {
            let mut point = self.point.to_vec();
            for direction in directions {
                point[direction.up] += side * direction.step;
                direction.down.iter().for_each(|&down| point[down] -= side * direction.step);
            }
            let is_inside = point.iter().zip(&self.terms.bounds).all(|(x, (lo, hi))| lo <= x && x <= hi);
            let Some(height) = is_inside.then(|| self.likelihood.at(&point)).transpose()?.flatten() else {
                return Ok(None);
            };
            fall += self.height - height;
        }
        Ok(Some(fall))
    }

    /// Finds a step whose fall stands well above rounding, and is still quadratic. Returns whether there is room for one.
    fn measure(&mut self, direction: &mut Direction) -> Result<bool> {
        let (wanted, size) = (1e-8 * self.height.abs().max(1e3), self.point[direction.up].abs().max(1e-6));
        direction.step = 1e-4 * size;
        for _ in 0..8 {
            let Some(fall) = self.fall(&[direction])? else { return Ok(false) };
            direction.fall = fall;
            if (wanted / 4.0..4.0 * wanted).contains(&fall.abs()) {
                return Ok(true);
            }
            direction.step *= (wanted / fall.abs()).sqrt().min(30.0);
        }
        direction.fall = 0.0;
        Ok(true)
    }
}

pub fn notes(terms: &Terms, likelihood: &mut Likelihood, point: &[f64], height: f64) -> Result<Vec<String>> {
    let question = likelihood.question;
    let mut down = vec![None; point.len()];
    for row in &terms.rows {
        let largest = row.iter().copied().max_by(|&a, &b| point[a].total_cmp(&point[b]));
        row.iter().for_each(|&at| down[at] = largest);
    }
    if point.len() - terms.rows.len() > MOST_INPUTS {
        return Ok(vec![format!("Standard errors are worked out only for up to {MOST_INPUTS} free inputs.")]);
    }
    let (mut peak, mut directions, mut at_edge) = (Peak { terms, likelihood, point, height }, Vec::new(), Vec::new());
    for up in (0..point.len()).filter(|&at| down[at] != Some(at)) {
        let mut direction = Direction { up, down: down[up], step: 0.0, fall: 0.0 };
        match peak.measure(&mut direction)? {
            true => directions.push(direction),
            false if direction.step > 1e-2 * point[up].abs() && direction.fall == 0.0 && point[up].abs() > 1e-4 => {
                directions.push(Direction { step: 0.0, ..direction })
            }
            false => at_edge.push(up),
        }
    }
    let count = directions.len();
    let mut matrix = vec![vec![0.0; count]; count];
    for (i, a) in directions.iter().enumerate().filter(|(_, a)| a.fall > 0.0) {
        matrix[i][i] = 1.0;
        for (j, b) in directions[..i].iter().enumerate().filter(|(_, b)| b.fall > 0.0) {
            let both = peak.fall(&[a, b])?.unwrap_or(a.fall + b.fall);
            matrix[i][j] = (both - a.fall - b.fall) / (2.0 * (a.fall * b.fall).sqrt());
            matrix[j][i] = matrix[i][j];
        }
    }
    let loose = invert(&mut matrix);
    let (mut errors, mut unidentified) = (Vec::new(), Vec::new());
    for at in (0..point.len()).filter(|at| !at_edge.contains(at)) {
        let moves = (0..count).filter(|&i| directions[i].up == at || directions[i].down == Some(at));
        let moves: Vec<(usize, f64)> = moves.map(|i| (i, directions[i].step / directions[i].fall.sqrt())).collect();
        let variance: f64 = moves
            .iter()
            .flat_map(|&(i, a)| moves.iter().map(move |&(j, b)| (i, j, a * b)))
            .map(|(i, j, scale)| matrix[i][j] * scale)
            .sum();
        let name = question.model.name(question.instruments[at]);
        match moves.iter().any(|&(i, _)| loose[i]) {
            true => unidentified.push(name),
            false if moves.is_empty() => {}
            false => errors.push(format!("{name} {}", phrase::digits(variance.sqrt(), 3))),
        }
    }
    let at_edge: Vec<String> = at_edge.iter().map(|&at| question.model.name(question.instruments[at])).collect();
    let notes = [
        (!errors.is_empty()).then(|| format!("Standard errors: {}.", errors.join(", "))),
        (!unidentified.is_empty()).then(|| {
            format!(
                "The data leave {} not identified: other values fit as well, or better.",
                phrase::list(unidentified)
            )
        }),
        (!at_edge.is_empty()).then(|| {
            format!("There is no standard error for {}, at the edge of what is allowed.", phrase::list(at_edge))
        }),
    ];
    Ok(notes.into_iter().flatten().collect())
}

/// Inverts as much of a correlation matrix as it can, by sweeps. Gives, for each variable, whether it
/// has a part in a direction that the matrix leaves flat.
fn invert(matrix: &mut [Vec<f64>]) -> Vec<bool> {
    let mut waiting: Vec<usize> = (0..matrix.len()).collect();
    while let Some(pivot) = waiting
        .iter()
        .copied()
        .max_by(|&a, &b| matrix[a][a].total_cmp(&matrix[b][b]))
        .filter(|&at| matrix[at][at] > LEAST_PIVOT)
    {
        waiting.retain(|&at| at != pivot);
        let size = std::mem::replace(&mut matrix[pivot][pivot], 1.0);
        matrix[pivot].iter_mut().for_each(|entry| *entry /= size);
        let own = matrix[pivot].clone();
        for (_, row) in matrix.iter_mut().enumerate().filter(|(at, _)| *at != pivot) {
            let factor = std::mem::take(&mut row[pivot]);
            row.iter_mut().zip(&own).for_each(|(entry, own)| *entry -= factor * own);
        }
    }
    (0..matrix.len())
        .map(|at| waiting.iter().any(|&flat| flat == at || (!waiting.contains(&at) && matrix[at][flat].abs() > 0.02)))
        .collect()
}
