//! The methods for a goal that follow the direct ones. The first answer that is proved stands, and
//! otherwise the best one that was found.

use super::forward::{Forward, Space};
use super::line::{self, Curve, Program};
use super::nearest::Seeker;
use super::report;
use super::scope::{Anchor, Scope};
use crate::answer::{Answer, Guarantee, Status};
use crate::base::Value;
use crate::base::budget::Stop;
use crate::judge::tolerance::REACH;
use crate::mcse::schedule::Schedule;
use crate::mcse::search::{FEW_DIMENSIONS, MOST_DIMENSIONS};
use crate::mcse::system::System;
use crate::model::Question;
use crate::solver::boxes::{QUICK, THOROUGH};

/// With more rows than this, one instrument is sampled and not put to a mixed-integer programme.
const MOST_PROGRAMMED: usize = 600;

/// The model as a function of the instrument, if nothing else is free.
fn curve<'s, 'a>(space: &'s mut Space<'a>, question: &Question) -> Option<Curve<'s, 'a>> {
    let Forward { variables, moving, .. } = space.forward;
    let is_line = variables.len() == 1 && question.instruments.len() == 1 && space.fault.is_none();
    is_line.then(|| Curve::new(&mut space.simulator, variables[0], moving))
}

/// What is left of an answer that rests on one of what may be several solutions.
fn unproved(mut answer: Answer, question: &Question) -> Option<Answer> {
    answer.guarantee = Guarantee::Numeric;
    if question.all && answer.status == Status::Ok {
        answer.status = Status::Unknown;
        answer.notes.push(report::INCOMPLETE.into());
    }
    (!answer.rows.is_empty()).then_some(answer)
}

pub struct Attempts<'a> {
    system: System<'a>,
    question: &'a Question,
    pub anchor: Anchor,
    pub best: Option<Answer>,
}

impl<'a> Attempts<'a> {
    pub fn new(system: System<'a>, question: &'a Question) -> Attempts<'a> {
        Attempts { system, question, anchor: Anchor::new(system, question), best: None }
    }

    /// Tries the methods that can prove an answer for one instrument.
    pub fn follow_line(&mut self, space: &mut Space, program: Option<&Program>) -> Result<bool, Stop> {
        let (is_sure, question) = (space.is_sure, self.question);
        let Some(mut curve) = curve(space, question) else { return Ok(false) };
        let answer = match program {
            _ if curve.is_enumerable() => line::enumerate(&mut curve, question)?,
            Some(program) => line::prove(&mut curve, program, question)?,
            None => return Ok(false),
        };
        Ok(self.take(if is_sure { Some(answer) } else { unproved(answer, question) }))
    }

    /// Keeps an answer if it is the best so far. Returns whether it is proved.
    fn take(&mut self, answer: Option<Answer>) -> bool {
        let Some(mut answer) = answer else { return false };
        let distance = |answer: &Answer| match answer.rows.first() {
            Some(row) => self.anchor.distance(self.system, |at| self.system.model.number_for(&row[3 * at])),
            None => f64::INFINITY,
        };
        let Some(best) = self.best.take() else {
            return is_proved(self.best.insert(answer));
        };
        let is_better = match answer.rows.len().cmp(&best.rows.len()) {
            // A checked solution outweighs a proof that there is none.
            _ if is_proved(&answer) => answer.status == Status::Ok || best.rows.is_empty(),
            std::cmp::Ordering::Equal if self.question.all => blanks(&answer) < blanks(&best),
            std::cmp::Ordering::Equal => distance(&answer) < (1.0 - 1e-6) * distance(&best),
            order => order.is_gt(),
        };
        if !is_better {
            let closest = answer.notes.into_iter().filter(|note| best.rows.is_empty() && !best.notes.contains(note));
            answer = Answer { notes: best.notes.iter().cloned().chain(closest).collect(), ..best };
        } else if answer.status == Status::Unknown && best.status == Status::Unknown {
            answer.notes.extend(best.notes.into_iter().filter(|note| note.contains("undecided")));
        }
        is_proved(self.best.insert(answer))
    }

    /// Tries the methods that can prove an answer for any number of instruments.
    pub fn prove(&mut self, space: &mut Space, scope: &Scope, swapped: Option<&Schedule>) -> Result<bool, Stop> {
        let before = self.best.clone();
        let is_proved = self.seek(&mut Seeker::new(space, scope, self.question), scope, swapped)?;
        if before.as_ref().zip(self.best.as_ref()).is_some_and(|(line, best)| spans_an_end(best, line)) {
            self.best = before;
            return Ok(false);
        }
        // Where the search along a line saw only rounding, these methods' checks on floats see solutions.
        let found = self.best.as_ref().filter(|_| before.is_some()).and_then(|best| best.rows.first()?[0].as_number());
        space.reset(scope);
        if let (Some(x), Some(mut curve)) = (found, curve(space, self.question))
            && curve.domain.is_real()
            && !curve.is_costly()
            && line::is_mirage(&mut curve, x)?
        {
            self.best = before;
            return Ok(false);
        }
        Ok(is_proved)
    }

    fn seek(&mut self, seeker: &mut Seeker, scope: &Scope, swapped: Option<&Schedule>) -> Result<bool, Stop> {
        // What the search along a line has left open, a search over boxes seldom settles.
        let effort = if report::wanted(self.question) > 1 && self.best.is_none() { THOROUGH } else { QUICK };
        let is_small = scope.dimension <= FEW_DIMENSIONS;
        let most = MOST_DIMENSIONS * if self.question.all { 5 } else { 1 };
        Ok(self.take(seeker.by_blocks(swapped, effort)?)
            || self.take(seeker.by_projection()?)
            || (is_small && self.take(seeker.by_boxes(effort)?))
            || ((scope.variables.len() > 1 || scope.rows.len() <= MOST_PROGRAMMED)
                && self.take(seeker.by_programme()?))
            || (!is_small && scope.dimension <= most && self.take(seeker.by_boxes(effort)?)))
    }

    /// Tries the methods that prove nothing.
    /// `found` is a solution that Newton's method has found.
    pub fn sample(&mut self, space: &mut Space, scope: &Scope, found: Option<&[f64]>) -> Result<(), Stop> {
        let question = self.question;
        let is_met = self
            .best
            .as_ref()
            .is_some_and(|best| best.status == Status::Ok && best.rows.len() == report::wanted(question));
        space.reset(scope);
        let answer = match (curve(space, question), found) {
            (Some(_), _) if is_met => None,
            (Some(mut curve), Some(values)) if report::wanted(question) == 1 => {
                let x = values[curve.instrument as usize];
                let answer = line::around(&mut curve, x, question, "newton")?;
                Some(if answer.rows.is_empty() { line::scan(&mut curve, question)? } else { answer })
            }
            (Some(mut curve), _) => Some(line::scan(&mut curve, question)?),
            (None, Some(values)) if scope.variables.iter().all(|&cell| self.system.model.domain(cell).is_real()) => {
                let row = report::setting(question, values, |_, x| [x, x]);
                unproved(report::ok(question, false, "newton", vec![row]), question)
            }
            (None, _) => {
                let answer = Seeker::new(space, scope, question).by_descent()?;
                answer.and_then(|answer| if is_proved(&answer) { Some(answer) } else { unproved(answer, question) })
            }
        };
        self.take(answer);
        Ok(())
    }

    /// With one instrument, samples for the ends of a range that its method did not find.
    pub fn find_ends(&mut self, space: &mut Space, scope: &Scope) -> Result<(), Stop> {
        let lacks_ends = |best: &&mut Answer| {
            best.rows.len() == 1
                && best.rows[0][1..3].contains(&Value::Null)
                && ![line::SCAN, "newton"].contains(&&*best.method)
        };
        let Some(best) = self.best.as_mut().filter(lacks_ends) else { return Ok(()) };
        space.reset(scope);
        let Some(mut curve) = curve(space, self.question) else { return Ok(()) };
        let sampled = line::around(&mut curve, self.system.model.number_for(&best.rows[0][0]), self.question, "")?;
        let ends = sampled.rows.iter().flat_map(|row| &row[1..3]);
        let mut is_filled = false;
        for (own, end) in best.rows[0][1..3].iter_mut().zip(ends).filter(|pair| *pair.0 == Value::Null) {
            (*own, is_filled) = (end.clone(), is_filled || *end != Value::Null);
        }
        if is_filled && best.status == Status::Ok {
            best.notes.retain(|note| note != line::UNENDED);
            best.notes.extend(sampled.notes.into_iter().filter(|note| !best.notes.contains(note)).collect::<Vec<_>>());
            best.notes.extend(is_proved(best).then(|| "The range was found by sampling, and is not proved.".into()));
        }
        Ok(())
    }
}

/// Whether a range runs past an end that the search along the line has proved. Boxes join ranges across a hole.
fn spans_an_end(answer: &Answer, line: &Answer) -> bool {
    let ends = line.rows.iter().flat_map(|row| &row[1..3]).filter_map(Value::as_number);
    let spans = |row: &Vec<Value>, end: f64| {
        let margin = REACH * end.abs().max(1.0);
        row[1].as_number().zip(row[2].as_number()).is_some_and(|(lo, hi)| lo < end - margin && end + margin < hi)
    };
    ends.into_iter().any(|end| answer.rows.iter().any(|row| spans(row, end)))
}

/// How many cells are null.
fn blanks(answer: &Answer) -> usize {
    answer.rows.iter().flatten().filter(|cell| **cell == Value::Null).count()
}

fn is_proved(answer: &Answer) -> bool {
    answer.status != Status::Unknown && answer.guarantee == Guarantee::Exact
}
