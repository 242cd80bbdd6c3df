//! `goal`: the order in which its methods are tried. The first answer that is proved stands, and
//! otherwise the best one that was found.

use super::boxes::{self, FEW_DIMENSIONS, MOST_DIMENSIONS};
use super::classify::Classifier;
use super::forward::{Forward, Space};
use super::line::{self, Curve, Program};
use super::nearest::Seeker;
use super::schedule::Schedule;
use super::scope::{Aim, Anchor, Scope};
use super::simulate::Simulator;
use super::system::System;
use super::warm::Memory;
use super::{Task, conflict, explain, local, report, shortfall, skips_proofs};
use crate::answer::{Answer, Guarantee, Status};
use crate::budget::Stop;
use crate::engine::Step;
use crate::engine::search::{QUICK, THOROUGH};
use crate::error::Result;
use crate::model::Question;

/// With more rows than this, a model that the search along a line can take is not scheduled a second time.
const MOST_SWAPPED: usize = 2000;

/// With more rows than this, one instrument is sampled and not put to a mixed-integer programme.
const MOST_PROGRAMMED: usize = 600;

pub struct Plan {
    /// The targets as equations, and the instruments as unknowns.
    swapped: Option<Schedule>,
    memory: Memory,
    /// Made when it is first needed.
    forward: Option<Forward>,
    program: Option<Program>,
    /// The last solution along a chain of blocks, by cell, from which the next run starts.
    last: Option<Vec<f64>>,
}

/// What the swapped schedule came to, short of an answer.
#[derive(Default)]
struct Lead {
    solution: Option<Vec<f64>>,
    is_refuted: bool,
    notes: Vec<String>,
}

impl Plan {
    pub fn new(system: System, question: &Question) -> Result<Plan> {
        let mut classifier = Classifier::default();
        let mut plan = Plan { swapped: None, memory: Memory::default(), forward: None, program: None, last: None };
        if question.instruments.len() == 1 {
            let forward = plan.forward.insert(Forward::new(system, question, &mut classifier)?);
            plan.program = if skips_proofs(question) { None } else { Program::new(system, forward, &mut classifier)? };
        }
        let is_chain = plan.forward.as_ref().is_some_and(|forward| forward.is_chain() && forward.variables.len() == 1);
        if (plan.program.is_none() && !is_chain) || system.rows().len() <= MOST_SWAPPED {
            let swapped = Schedule::new(system, &[], &mut classifier)?;
            let is_direct = swapped.free.is_empty() && !swapped.may_branch_somewhere();
            plan.swapped = (is_direct || plan.program.is_none()).then_some(swapped);
        }
        Ok(plan)
    }

    fn swap(&mut self, system: System, question: &Question) -> Result<Result<Answer, Lead>, Stop> {
        let Some(swapped) = &self.swapped else { return Ok(Err(Lead::default())) };
        let (simulator, fault) = if swapped.free.is_empty() {
            self.memory.run(system, swapped)?
        } else {
            // The maximum constrained subset may have a conflict of its own.
            let loose = swapped.downstream(system, &swapped.free, |step| swapped.may_branch(step));
            let mut simulator = Simulator::new(system, swapped);
            let fault = simulator.run(&swapped.without(&loose.steps))?;
            (simulator, fault)
        };
        let is_sure = simulator.unique && !simulator.shaky;
        if let Some(fault) = fault {
            let is_refuted = is_sure && fault.refutes();
            let notes = if is_refuted || !fault.refutes() { conflict::notes(&simulator, &fault) } else { Vec::new() };
            return Ok(Err(Lead { solution: None, is_refuted, notes }));
        }
        if !swapped.free.is_empty() {
            return Ok(Err(Lead::default()));
        }
        let is_last = || {
            let is_large = swapped.blocks().any(|block| block.cells.len() > MOST_DIMENSIONS);
            let is_plain = question.instruments.len() > 1 && !question.all && swapped.choices().next().is_none();
            is_plain && (is_large || skips_proofs(question))
        };
        let outcome = if simulator.unique || is_last() {
            let row = report::setting(question, &simulator.values, |_, x| [x, x]);
            let mut answer =
                report::ok(question, is_sure, if simulator.unique { "blocks" } else { "newton" }, vec![row]);
            answer.notes.extend(simulator.shaky.then(|| report::SHAKY.into()));
            Ok(answer)
        } else {
            Err(Lead { solution: Some(simulator.values.clone()), ..Lead::default() })
        };
        self.memory.keep(simulator);
        Ok(outcome)
    }
}

impl Task for Plan {
    fn schedule(&self) -> &Schedule {
        let forward = self.forward.as_ref().map(|forward| &forward.schedule);
        self.swapped.as_ref().or(forward).expect("a plan has one of the two schedules")
    }

    fn methods(&self, system: System, question: &Question) -> Vec<Step> {
        let names = report::names(system.model, &question.instruments);
        let is_determined = self.swapped.as_ref().is_some_and(|swapped| swapped.free.is_empty());
        let is_direct = is_determined && !self.schedule().may_branch_somewhere();
        let when = if is_direct { "if that leaves the goal open, " } else { "" };
        let mut steps = Vec::new();
        if self.program.is_some() {
            steps.push(explain::line(
                "line",
                format!("{when}branch and prune along {names}, outward from its current value"),
            ));
        } else if !skips_proofs(question) {
            let detail = "find the nearest solution by a programme if the model is piecewise linear, or by intervals if it is small";
            steps.push(explain::line("search", format!("{when}{detail}")));
        }
        steps.push(match self.forward.as_ref().map(|forward| forward.variables.len()) {
            Some(1) => {
                explain::line("bracket", format!("failing a proof, sample {names} and close in on each change of sign"))
            }
            _ => explain::line(
                "local",
                format!("failing a proof, project the current values of {names} onto the solutions"),
            ),
        });
        steps
    }

    fn run(&mut self, system: System, question: &Question) -> Result<Answer> {
        let mut lead = match self.swap(system, question)? {
            Ok(answer) => return Ok(answer),
            Err(lead) => lead,
        };
        let forward = match &mut self.forward {
            Some(forward) => forward,
            none => none.insert(Forward::new(system, question, &mut Classifier::default())?),
        };
        let mut space = forward.start(system, question, lead.solution.as_deref().or(self.last.as_deref()))?;
        if let Some(notes) = space.refutation() {
            return Ok(report::none(question, "blocks", [notes, shortfall::idle(&space, question)].concat()));
        }
        let mut attempts = Attempts { system, question, anchor: Anchor::new(system, question), best: None };
        let is_sure = space.is_sure;
        if let Some(mut curve) = curve(&mut space, question) {
            let answer = match &self.program {
                _ if curve.is_enumerable() => Some(line::enumerate(&mut curve, question)?),
                Some(program) => Some(line::prove(&mut curve, program, question)?),
                None => None,
            };
            if attempts.take(answer.and_then(|answer| if is_sure { Some(answer) } else { unproved(answer, question) }))
            {
                return Ok(attempts.finish(lead));
            }
        }
        let scope = space.scope();
        if self.swapped.is_none() && self.program.is_none() && space.fault.is_none() {
            let instrument = question.instruments[0] as usize;
            space.reset(&scope);
            self.last.take().inspect(|last| space.simulator.values[instrument] = last[instrument]);
            let is_real = system.model.domain(question.instruments[0]).is_real();
            if is_real && local::restore(&mut space, &scope, Aim::Near(&attempts.anchor))? {
                space.start.clone_from(&space.simulator.values);
                space.start[instrument] = attempts.anchor.centres[0];
                lead.solution = Some(space.simulator.values.clone());
                self.last.clone_from(&lead.solution);
            }
        }
        let mut seeker = Seeker::new(&mut space, &scope, question);
        if lead.is_refuted && attempts.best.as_ref().is_none_or(|best| best.rows.is_empty()) {
            attempts.best = Some(report::none(question, "blocks", lead.notes.clone()));
        } else if skips_proofs(question) || !attempts.prove(&mut seeker, &scope, self.swapped.as_ref())? {
            attempts.sample(&mut space, &scope, &lead)?;
        }
        let mut answer = attempts.finish(lead);
        if answer.rows.is_empty() {
            answer.notes.extend(shortfall::idle(&space, question));
        }
        if answer.status == Status::None {
            answer.notes.extend(shortfall::closest(forward, system, question)?);
        }
        Ok(answer)
    }
}

/// The model as a function of the instrument, if nothing else is free.
fn curve<'s, 'a>(space: &'s mut Space<'a>, question: &Question) -> Option<Curve<'s, 'a>> {
    let Forward { variables, moving, .. } = space.forward;
    let is_line = variables.len() == 1 && question.instruments.len() == 1 && space.fault.is_none();
    is_line.then(|| Curve::new(&mut space.simulator, variables[0], &moving.steps))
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

struct Attempts<'a> {
    system: System<'a>,
    question: &'a Question,
    anchor: Anchor,
    best: Option<Answer>,
}

impl Attempts<'_> {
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
            std::cmp::Ordering::Equal => !self.question.all && distance(&answer) < (1.0 - 1e-6) * distance(&best),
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
    fn prove(&mut self, seeker: &mut Seeker, scope: &Scope, swapped: Option<&Schedule>) -> Result<bool, Stop> {
        // What the search along a line has left open, a search over boxes seldom settles.
        let effort = if report::wanted(self.question) > 1 && self.best.is_none() { THOROUGH } else { QUICK };
        let is_small = scope.dimension <= FEW_DIMENSIONS;
        let most = boxes::MOST_DIMENSIONS * if self.question.all { 5 } else { 1 };
        Ok(self.take(seeker.by_blocks(swapped, effort)?)
            || self.take(seeker.by_projection()?)
            || (is_small && self.take(seeker.by_boxes(effort)?))
            || ((scope.variables.len() > 1 || scope.rows.len() <= MOST_PROGRAMMED)
                && self.take(seeker.by_programme()?))
            || (!is_small && scope.dimension <= most && self.take(seeker.by_boxes(effort)?)))
    }

    /// Tries the methods that prove nothing.
    fn sample(&mut self, space: &mut Space, scope: &Scope, lead: &Lead) -> Result<(), Stop> {
        let question = self.question;
        let has_ends = |answer: &Answer| answer.rows.iter().flatten().all(|cell| *cell != crate::answer::Value::Null);
        let is_met = self.best.as_ref().is_some_and(|best| best.status == Status::Ok && has_ends(best));
        space.reset(scope);
        let answer = match (curve(space, question), &lead.solution) {
            (Some(_), _) if is_met => None,
            (Some(mut curve), Some(values)) if !question.all => {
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
        // Sampling finds the ends that the other methods leave open.
        if answer.as_ref().is_some_and(|answer| answer.status == Status::Ok && has_ends(answer)) {
            let near = |a: &Answer| a.rows.first().map(|row| row[0].to_string());
            self.best.take_if(|best| !has_ends(best) && near(best) == answer.as_ref().and_then(near));
        }
        self.take(answer);
        Ok(())
    }

    fn finish(self, lead: Lead) -> Answer {
        let notes = || [report::NOT_FOUND.into()].into_iter().chain(lead.notes).collect();
        self.best.unwrap_or_else(|| report::unknown(self.question, "newton", notes()))
    }
}

fn is_proved(answer: &Answer) -> bool {
    answer.status != Status::Unknown && answer.guarantee == Guarantee::Exact
}
