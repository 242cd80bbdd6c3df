//! The methods for a goal that follow the direct ones. The first answer that is proved stands, and
//! otherwise the best one that was found.

use super::forward::{Forward, Space};
use super::line::{self, Curve, Program};
use super::nearest::Seeker;
use super::report;
use super::scope::{Anchor, Scope};
use crate::answer::{Finding, Guarantee, Solution, Status, Topic};
use crate::base::budget::Stop;
use crate::judge::tolerance::REACH;
use crate::mcse::schedule::Schedule;
use crate::mcse::search::{FEW_DIMENSIONS, MOST_DIMENSIONS};
use crate::mcse::system::System;
use crate::model::{Kind, Question};
use crate::solver::boxes::{QUICK, THOROUGH};

/// With more rows than this, one instrument is sampled and not put to a mixed-integer programme.
const MOST_PROGRAMMED: usize = 600;

/// A method that can prove an answer for any number of instruments.
pub enum Proof {
    Blocks,
    Projection,
    Boxes,
    Programme,
}

impl Proof {
    /// Those that a model of this size is put to, in order.
    pub fn cascade(scope: &Scope, question: &Question) -> Vec<Proof> {
        let is_small = scope.dimension <= FEW_DIMENSIONS;
        let most = MOST_DIMENSIONS * if question.all { 5 } else { 1 };
        let mut proofs = vec![Proof::Blocks, Proof::Projection];
        proofs.extend(is_small.then_some(Proof::Boxes));
        proofs.extend((scope.variables.len() > 1 || scope.rows.len() <= MOST_PROGRAMMED).then_some(Proof::Programme));
        proofs.extend((!is_small && scope.dimension <= most).then_some(Proof::Boxes));
        proofs
    }
}

/// The model as a function of the instrument, if nothing else is free.
fn curve<'s, 'a>(space: &'s mut Space<'a>, question: &Question) -> Option<Curve<'s, 'a>> {
    let Forward { variables, moving, .. } = space.forward;
    let is_line = variables.len() == 1 && question.instruments.len() == 1 && space.fault.is_none();
    is_line.then(|| Curve::new(&mut space.simulator, variables[0], moving))
}

/// What is left of an answer that rests on one of what may be several solutions.
fn unproved(mut answer: Finding, question: &Question) -> Option<Finding> {
    answer.guarantee = Guarantee::Numeric;
    if question.all && answer.status == Status::Ok {
        answer.status = Status::Unknown;
        answer.notes.push(report::INCOMPLETE.into());
    }
    (!answer.solutions().is_empty()).then_some(answer)
}

pub struct Attempts<'a> {
    system: System<'a>,
    question: &'a Question,
    pub anchor: Anchor,
    pub best: Option<Finding>,
    /// Whether the best came from `sample`, which has looked for the ends of its range.
    is_sampled: bool,
}

impl<'a> Attempts<'a> {
    pub fn new(system: System<'a>, question: &'a Question) -> Attempts<'a> {
        Attempts { system, question, anchor: Anchor::new(system, question), best: None, is_sampled: false }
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

    /// Whether an answer beats the best so far.
    fn is_better(&self, answer: &Finding) -> bool {
        let Some(best) = &self.best else { return true };
        let distance = |answer: &Finding| match answer.solutions().first() {
            Some(first) => self.anchor.distance(self.system, |at| first.settings[at].value),
            None => f64::INFINITY,
        };
        match answer.solutions().len().cmp(&best.solutions().len()) {
            // A checked solution outweighs a proof that there is none.
            _ if is_proved(answer) => answer.status == Status::Ok || best.solutions().is_empty(),
            std::cmp::Ordering::Equal if self.question.all => blanks(answer) < blanks(best),
            std::cmp::Ordering::Equal => distance(answer) < (1.0 - 1e-6) * distance(best),
            order => order.is_gt(),
        }
    }

    /// Keeps an answer if it is the best so far. Returns whether the best is proved.
    fn take(&mut self, answer: Option<Finding>) -> bool {
        let Some(mut answer) = answer else { return false };
        match (self.is_better(&answer), self.best.take()) {
            (false, Some(mut best)) => {
                if best.solutions().is_empty() {
                    best.adopt_notes(&answer);
                }
                answer = best;
            }
            (true, Some(best)) if answer.status == Status::Unknown && best.status == Status::Unknown => {
                best.notes_on(Topic::Undecided).for_each(|note| answer.note_on(Topic::Undecided, note.clone()));
            }
            _ => {}
        }
        is_proved(self.best.insert(answer))
    }

    /// Tries the methods that can prove an answer for any number of instruments.
    pub fn prove(&mut self, space: &mut Space, scope: &Scope, swapped: Option<&Schedule>) -> Result<bool, Stop> {
        let before = self.best.clone();
        if before.is_some() && curve(space, self.question).is_some_and(|curve| curve.is_huge()) {
            return Ok(false);
        }
        let is_proved = self.seek(&mut Seeker::new(space, scope, self.question), scope, swapped)?;
        let is_number = |&cell| matches!(self.system.model.kind(cell), Kind::Number | Kind::Whole);
        if let (Some(line), Some(best)) = (&before, &self.best)
            && self.question.instruments.iter().all(is_number)
            && spans_an_end(best, line)
        {
            self.best = before;
            return Ok(false);
        }
        // Where the search along a line saw only rounding, these methods' checks on floats see solutions.
        let found = self.best.as_ref().filter(|_| before.is_some()).and_then(|best| best.solutions().first());
        let found = found.map(|solution| solution.settings[0].value);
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
        for proof in Proof::cascade(scope, self.question) {
            let found = match proof {
                Proof::Blocks => seeker.by_blocks(swapped, effort)?,
                Proof::Projection => seeker.by_projection()?,
                Proof::Boxes => seeker.by_boxes(effort)?,
                Proof::Programme => seeker.by_programme()?,
            };
            if self.take(found) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Tries the methods that prove nothing.
    /// `found` is a solution that Newton's method has found.
    pub fn sample(&mut self, space: &mut Space, scope: &Scope, found: Option<&[f64]>) -> Result<(), Stop> {
        let question = self.question;
        let is_met = self
            .best
            .as_ref()
            .is_some_and(|best| best.status == Status::Ok && best.solutions().len() == report::wanted(question));
        space.reset(scope);
        let answer = match (curve(space, question), found) {
            (Some(_), _) if is_met => None,
            (Some(mut curve), Some(values)) if report::wanted(question) == 1 => {
                let x = values[curve.instrument as usize];
                let answer = line::around(&mut curve, x, question, "newton")?;
                Some(if answer.solutions().is_empty() { line::scan(&mut curve, question)? } else { answer })
            }
            (Some(mut curve), _) => Some(line::scan(&mut curve, question)?),
            (None, Some(values)) if scope.variables.iter().all(|&cell| self.system.model.domain(cell).is_real()) => {
                let row = report::setting(question, values, |_, x| [x, x]);
                unproved(report::ok(false, "newton", vec![row]), question)
            }
            (None, _) => {
                let answer = Seeker::new(space, scope, question).by_descent()?;
                answer.and_then(|answer| if is_proved(&answer) { Some(answer) } else { unproved(answer, question) })
            }
        };
        self.is_sampled = answer.as_ref().is_some_and(|answer| self.is_better(answer));
        self.take(answer);
        Ok(())
    }

    /// With one instrument, samples for the ends of a range that its method did not find.
    pub fn find_ends(&mut self, space: &mut Space, scope: &Scope) -> Result<(), Stop> {
        let lacks_ends = |best: &&mut Finding| {
            matches!(best.solutions(), [only] if only.settings[0].ends.iter().any(|end| end.is_nan()))
                && !self.is_sampled
        };
        let Some(best) = self.best.as_mut().filter(lacks_ends) else { return Ok(()) };
        space.reset(scope);
        let Some(mut curve) = curve(space, self.question) else { return Ok(()) };
        let setting = &mut best.solutions_mut()[0].settings[0];
        let sampled = line::around(&mut curve, setting.value, self.question, "")?;
        let mut is_filled = false;
        for (own, end) in setting.ends.iter_mut().zip(ranges(&sampled).flatten()).filter(|pair| pair.0.is_nan()) {
            (*own, is_filled) = (end, is_filled || !end.is_nan());
        }
        if is_filled && best.status == Status::Ok {
            best.withdraw(Topic::Unended);
            best.adopt_notes(&sampled);
            best.notes.extend(is_proved(best).then(|| "The range was found by sampling, and is not proved.".into()));
        }
        Ok(())
    }
}

/// The range of the first instrument in each solution.
fn ranges(answer: &Finding) -> impl Iterator<Item = [f64; 2]> {
    answer.solutions().iter().map(|solution| solution.settings[0].ends)
}

/// Whether a range runs past an end that the search along the line has proved. Boxes join ranges across a hole.
fn spans_an_end(answer: &Finding, line: &Finding) -> bool {
    ranges(line).flatten().any(|end| {
        let margin = REACH * end.abs().max(1.0);
        ranges(answer).any(|[lo, hi]| lo < end - margin && end + margin < hi)
    })
}

/// How many values are not known.
fn blanks(answer: &Finding) -> usize {
    answer.solutions().iter().flat_map(Solution::numbers).filter(|x| x.is_nan()).count()
}

fn is_proved(answer: &Finding) -> bool {
    answer.status != Status::Unknown && answer.guarantee == Guarantee::Exact
}
