//! The one place that lays results out as columns and rows.

use super::{Answer, Data, Draws, Figure, Finding, Firing, Guarantee, Layout, Path, Rank, Solution, Status, Step};
use crate::base::budget::{Budget, Stop};
use crate::base::{Value, Verb};
use crate::model::{Kind, Output, Question};

type Row = Vec<Value>;

impl Answer {
    /// The answer to a question, from what was found for it.
    pub(crate) fn new(question: &Question, mut finding: Finding, budget: &Budget) -> Result<Answer, Stop> {
        let data = std::mem::replace(&mut finding.data, Data::Nothing);
        let columns = columns(question, &data);
        let page = Page { question, times: question.timing.each(), width: columns.len() };
        let (rows, swept) = (page.rows(data, budget)?, usize::from(page.times.is_some()));
        let answer = Answer { columns, rows, swept, layout: layout(question), ..Answer::bare(finding) };
        match &question.pivot {
            Some(pivot) => answer.pivoted(question, pivot, budget),
            None => Ok(answer),
        }
    }

    /// The name of a swept input's column, which must not be one of the verb's own.
    pub(crate) fn swept_name(question: &Question, input: &str) -> String {
        let count = |names: &mut dyn Iterator<Item = &String>| names.filter(|name| *name == input).count();
        let is_listed = matches!(question.verb, Verb::Solve | Verb::Sample | Verb::Argmax);
        let items = question.outputs.iter().filter(|_| is_listed).chain(&question.shown);
        let is_taken = count(&mut columns(question, &Data::Nothing).iter()) > count(&mut items.map(|item| &item.name));
        if is_taken { format!("swept {input}") } else { input.to_owned() }
    }

    /// A finding's status and notes, with no table.
    pub(crate) fn bare(Finding { status, guarantee, method, notes, .. }: Finding) -> Answer {
        Answer {
            query: String::new(),
            status,
            guarantee,
            method,
            columns: Vec::new(),
            rows: Vec::new(),
            notes,
            seconds: 0.0,
            layout: Layout::Table,
            swept: 0,
            plot: None,
            graph: None,
            programme: None,
            insight: None,
            curves: Vec::new(),
            adopted: None,
            legend: None,
        }
    }

    /// A column, and those of the two ends of its range. It stands for them if it has none.
    pub(crate) fn with_ends(&self, column: usize) -> [usize; 3] {
        let is_end = |name: &String| name.strip_suffix(".hi") == Some(&self.columns[column]);
        if self.columns.get(column + 2).is_some_and(is_end) { [column, column + 1, column + 2] } else { [column; 3] }
    }

    /// The columns of a goal's instruments, and those of `show`.
    pub(crate) fn goal_columns(&self, instruments: usize) -> (Vec<usize>, Vec<usize>) {
        ((0..3 * instruments).step_by(3).collect(), (3 * instruments..self.columns.len()).collect())
    }

    /// The answer to `explain`.
    pub(crate) fn of_steps(steps: &[Step]) -> Answer {
        let row = |step: &Step| vec![Value::text(&("  ".repeat(step.depth) + step.name)), Value::text(&step.detail)];
        Answer {
            columns: vec!["step".into(), "detail".into()],
            rows: steps.iter().map(row).collect(),
            layout: Layout::Steps,
            ..Answer::bare(Finding::new(Status::Ok, Guarantee::Exact, "plan"))
        }
    }

    /// Values that needed no solving.
    #[cfg(feature = "cli")]
    pub(crate) fn of_values(names: Vec<String>, values: Vec<Value>) -> Answer {
        let finding = Finding::new(Status::Ok, Guarantee::Exact, "evaluation");
        Answer { columns: names, rows: vec![values], ..Answer::bare(finding) }
    }
}

fn layout(question: &Question) -> Layout {
    match question.verb {
        _ if question.asks_paths() => Layout::Paths,
        _ if question.timing.each().is_some() => Layout::Table,
        _ if question.shows_plan => Layout::Plan,
        Verb::Goal => Layout::Goal { instruments: question.instruments.len() },
        Verb::Argmax if question.timing.log.is_some() => Layout::Table,
        Verb::Solve | Verb::Minimize | Verb::Maximize | Verb::Argmax => Layout::Solutions,
        Verb::Fit => Layout::Fit { inputs: question.instruments.len() },
        _ => Layout::Table,
    }
}

fn columns(question: &Question, data: &Data) -> Vec<String> {
    let words = |words: &[&str]| words.iter().map(|&word| word.to_owned()).collect::<Vec<String>>();
    let name = |item: &Output| item.name.clone();
    let instruments = question.instruments.iter().map(|&cell| question.model.name(cell));
    let mut columns = match question.verb {
        Verb::Sample if question.asks_paths() => words(&["draw", "time", "event", "token"]),
        Verb::Argmax if question.asks_paths() => words(&["rank", "time", "event", "log_weight", "prob"]),
        Verb::Argmax => question.ranked().iter().map(name).chain(words(&["log_weight", "prob"])).collect(),
        Verb::Solve | Verb::Assert | Verb::Sample => question.outputs.iter().map(name).collect(),
        Verb::Goal => instruments.flat_map(|name| ["", ".lo", ".hi"].map(|end| format!("{name}{end}"))).collect(),
        Verb::Minimize | Verb::Maximize | Verb::Fit => ["value".to_owned()].into_iter().chain(instruments).collect(),
        Verb::Prob | Verb::Mean => words(&["name", "value", "lo", "hi"]),
        Verb::Marginal => words(&["name", "state", "value", "lo", "hi"]),
        Verb::Summary => words(&["name", "mean", "sd", "p5", "p50", "p95"]),
        Verb::Bounds => words(&["name", "lo", "hi"]),
        Verb::Loglik | Verb::Count | Verb::Equivalent => words(&["value"]),
    };
    if question.verb != Verb::Argmax || question.asks_paths() {
        columns.extend(question.shown.iter().map(name));
    }
    if question.verb == Verb::Fit {
        columns.extend(question.instruments.iter().map(|&cell| question.model.name(cell) + ".se"));
    }
    if let Data::Draws(draws) = data {
        columns.extend(draws.envelopes.iter().flat_map(|name| ["lo", "hi"].map(|end| format!("{name}.{end}"))));
    }
    if question.timing.each().is_some() {
        columns.insert(0, "time".into());
    }
    columns
}

struct Page<'a> {
    question: &'a Question,
    /// Those of `at SET`.
    times: Option<&'a [f64]>,
    width: usize,
}

impl Page<'_> {
    fn rows(&self, data: Data, budget: &Budget) -> Result<Vec<Row>, Stop> {
        let Question { model, outputs, .. } = self.question;
        let by_item = |at: usize, figures: &[f64]| {
            let name = Value::text(&outputs[at % outputs.len()].name);
            self.row(at / outputs.len(), [name].into_iter().chain(figures.iter().map(|&x| Value::real(x))))
        };
        Ok(match data {
            Data::Nothing => Vec::new(),
            Data::Solutions(all) => all.into_iter().enumerate().map(|(at, own)| self.solution(at, own)).collect(),
            Data::Draws(draws) => self.draws(draws, budget)?,
            Data::Likeliest(all) => {
                let row = |(values, rank)| self.row(0, self.cells(self.question.ranked(), values).chain(ranking(rank)));
                all.into_iter().map(row).collect()
            }
            Data::Paths(paths) => paths.into_iter().flat_map(|path| self.path(path)).collect(),
            Data::Estimates(estimates) => self.estimates(&estimates),
            Data::Summaries(all) => {
                let figures = all.iter().map(|own| [&[own.mean, own.sd][..], &own.quantiles].concat());
                figures.enumerate().map(|(at, figures)| by_item(at, &figures)).collect()
            }
            Data::Bounds(all) => all.iter().enumerate().map(|(at, ends)| by_item(at, ends)).collect(),
            Data::Loglik(loglik) => vec![vec![Value::real(loglik)]],
            Data::Count(count) => vec![vec![model.present(count.round(), Kind::Whole)]],
            Data::Equivalent(truth) => vec![vec![Value::Bool(truth)]],
        })
    }

    /// A row that starts with the time at this place of `at SET`, if there is such a clause.
    fn row(&self, time: usize, cells: impl Iterator<Item = Value>) -> Row {
        let mut row = Vec::with_capacity(self.width);
        row.extend(self.times.map(|times| Value::real(times[time])));
        cells.for_each(|cell| row.push(cell));
        // A search that rebuilds the model may find fewer elements in a family.
        row.resize(self.width, Value::Null);
        row
    }

    fn cells<'a>(&self, items: impl IntoIterator<Item = &'a Output>, values: Vec<f64>) -> impl Iterator<Item = Value> {
        items.into_iter().zip(values).map(|(item, x)| self.question.model.present(x, item.kind()))
    }

    fn solution(&self, time: usize, Solution { objective, settings, mut items }: Solution) -> Row {
        let Question { model, verb, outputs, shown, instruments, .. } = self.question;
        let kind = outputs.first().map_or(Kind::Number, Output::kind);
        let objective = objective.map(|x| model.present(x, kind));
        let settings = instruments.iter().zip(settings).flat_map(|(&cell, own)| {
            let numbers = [own.value].into_iter().chain(own.ends.into_iter().filter(|_| *verb == Verb::Goal));
            numbers.map(move |x| model.present(x, model.kind(cell)))
        });
        let listed = if *verb == Verb::Solve { &outputs[..] } else { &[] };
        let errors = if *verb == Verb::Fit { items.split_off(shown.len()) } else { Vec::new() };
        let cells = self.cells(listed.iter().chain(shown), items).chain(errors.into_iter().map(Value::real));
        self.row(time, objective.into_iter().chain(settings).chain(cells))
    }

    fn draws(&self, draws: Draws, budget: &Budget) -> Result<Vec<Row>, Stop> {
        let Question { model, outputs, shown, count, .. } = self.question;
        let mut kinds: Vec<Kind> = outputs.iter().chain(shown).map(Output::kind).collect();
        kinds.resize(kinds.len() + 2 * draws.envelopes.len(), Kind::Number);
        let (height, times) = (draws.count, self.times.map_or(1, <[f64]>::len));
        let rows_at_each_time = if draws.is_by_time { count.unwrap_or(1) } else { 1 };
        let (mut rows, mut values) = (Vec::with_capacity(height), draws.into_values());
        for at in 0..height {
            budget.tick(at)?;
            let cells = kinds.iter().zip(&mut values).map(|(&kind, x)| model.present(x, kind));
            rows.push(self.row(at / rows_at_each_time % times, cells));
        }
        Ok(rows)
    }

    fn path(&self, Path { number, rank, firings }: Path) -> impl Iterator<Item = Row> {
        firings.into_iter().map(move |Firing { time, event, token, shown }| {
            let [event, token] = [event, token].map(|name| name.map_or(Value::Null, Value::Text));
            let start = [Value::Integer(number as i64), Value::real(time), event];
            let more = rank.into_iter().flat_map(ranking).chain(rank.is_none().then_some(token));
            self.row(0, start.into_iter().chain(more).chain(self.cells(&self.question.shown, shown)))
        })
    }

    fn estimates(&self, estimates: &[Figure]) -> Vec<Row> {
        let mut rows = Vec::with_capacity(estimates.len());
        for run in estimates.chunk_by(|a, b| a.item == b.item) {
            let item = &self.question.outputs[run[0].item as usize];
            // The rows of a long marginal share one copy of the name.
            let name = Value::text(&item.name);
            rows.extend(run.iter().map(|Figure { time, state, estimate, .. }| {
                let state = (!state.is_empty()).then(|| self.question.model.state(item, state));
                let figures = [estimate.value, estimate.lo, estimate.hi].map(Value::real);
                self.row(*time as usize, [name.clone()].into_iter().chain(state).chain(figures))
            }));
        }
        rows
    }
}

fn ranking(rank: Rank) -> [Value; 2] {
    [rank.log_weight, rank.prob].map(Value::real)
}
