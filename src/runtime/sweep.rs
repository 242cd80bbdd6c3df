//! Runs one plan for each value of its sweeps, and joins the answers.

use super::Job;
use crate::answer::{Answer, Finding, Guarantee, Status};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, Value, phrase};

/// How many different notes are kept.
const MOST_NOTES: usize = 8;

/// `replan` makes the plan anew for given values, when one of them shapes the model.
pub fn run(
    plan: &mut Job,
    settings: &Settings,
    budget: &Budget,
    replan: impl Fn(&[f64]) -> Result<Job>,
) -> Result<Answer> {
    let sweeps = plan.question.sweeps.clone();
    let names = sweeps.iter().map(|sweep| Answer::swept_name(&plan.question, &sweep.name)).collect();
    let answer = Answer::bare(Finding::none("sweep", Vec::new())).sweeping(names);
    let mut joined = Joined { answer, notes: Vec::new(), runs: 0 };
    budget.afford(sweeps.iter().map(|sweep| sweep.values.len() as f64).product::<f64>() * 100.0)?;
    // One stream for every value, so that the differences between rows are not noise.
    let mut seed_note = Vec::new();
    let settings = &Settings { seed: Some(settings.seed(&plan.question, &mut seed_note)), ..settings.clone() };
    let mut turn = vec![0; sweeps.len()];
    loop {
        let values: Vec<f64> = sweeps.iter().zip(&turn).map(|(sweep, &at)| sweep.values[at]).collect();
        let model = &plan.question.model;
        let cells: Vec<Value> = sweeps.iter().zip(&values).map(|(sweep, &x)| model.present(x, sweep.kind)).collect();
        let at: Vec<String> =
            sweeps.iter().zip(&cells).map(|(sweep, cell)| format!("{} = {cell}", sweep.name)).collect();
        let reusable = sweeps.iter().zip(&values).fold(true, |all, (sweep, &x)| plan.vary(sweep.cell, x) && all);
        let run = |plan: &mut Job| budget.check().map_err(Into::into).and_then(|()| plan.run(settings, budget));
        match if reusable { run(plan) } else { replan(&values).and_then(|mut plan| run(&mut plan)) } {
            Ok(answer) => joined.add(answer, &cells, at.join(", ")),
            Err(error) if error.stop().is_some() => {
                joined.answer.status = Status::Unknown;
                joined.answer.notes.push(format!("The sweep stopped at {}. {}", at.join(", "), error.message()));
                break;
            }
            Err(error) => return Err(error.clone().reworded(format!("at {}: {}", at.join(", "), error.message()))),
        }
        let Some(level) = (0..turn.len()).rfind(|&level| turn[level] + 1 < sweeps[level].values.len()) else { break };
        turn[level] += 1;
        turn[level + 1..].fill(0);
    }
    let mut answer = joined.finish();
    if answer.guarantee == Guarantee::Estimate || plan.question.verb == crate::base::Verb::Sample {
        answer.notes.extend(seed_note);
    }
    Ok(answer)
}

struct Joined {
    answer: Answer,
    /// Each note, with the values at which it was made.
    notes: Vec<(String, Vec<String>)>,
    runs: usize,
}

impl Joined {
    fn add(&mut self, mut own: Answer, cells: &[Value], at: String) {
        let all = &mut self.answer;
        self.runs += 1;

        let mut notes = std::mem::take(&mut own.notes);
        if own.status == Status::None {
            notes.insert(0, "There is no answer, so there is no row.".into());
        }
        for note in notes {
            match self.notes.iter_mut().take(4 * MOST_NOTES).find(|known| known.0 == note) {
                Some(known) => known.1.push(at.clone()),
                None => self.notes.push((note, vec![at.clone()])),
            }
        }
        if own.status != Status::None {
            all.guarantee = all.guarantee.max(own.guarantee);
            all.method = format!("sweep of {}", own.method);
            all.status = if all.status == Status::Unknown { all.status } else { own.status };
        }
        all.add_run(cells, own);
    }

    fn finish(self) -> Answer {
        let mut answer = self.answer;
        for (note, places) in self.notes.iter().take(MOST_NOTES) {
            answer.notes.push(if places.len() == self.runs {
                note.clone()
            } else {
                format!("At {}: {note}", phrase::list(places))
            });
        }
        if self.notes.len() > MOST_NOTES {
            answer.notes.push(format!("{} are left out.", phrase::count(self.notes.len() - MOST_NOTES, "more note")));
        }
        answer
    }
}
