//! The proxel engine on random models, against a list of every path and against a plain hash map.

use crate::common;
use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use suppose::{Answer, Status, Value};

struct Dice(Xoshiro256PlusPlus);

impl Dice {
    fn below(&mut self, count: usize) -> usize {
        (self.0.next_u64() % count as u64) as usize
    }

    fn between(&mut self, lo: f64, hi: f64) -> f64 {
        (100.0 * lo + self.below((100.0 * (hi - lo)) as usize) as f64) / 100.0
    }
}

/// An event of a model whose one state is `s in 0..3`.
struct Event {
    enabled: [bool; 4],
    to: [usize; 4],
    timing: String,
    survival: Box<dyn Fn(f64) -> f64>,
    /// The probability of the token `a`. The other is `b`.
    first_token: Option<f64>,
}

/// In state 3, a `now` event may move the model on to another state.
struct Model {
    events: Vec<Event>,
    leaves_three_for: Option<usize>,
    step: f64,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Proxel(usize, Vec<u32>);

/// The event, the token, the probability, and the next proxel.
type Outcome = (Option<usize>, Option<char>, f64, Proxel);

impl Model {
    fn random(dice: &mut Dice, step: f64) -> Model {
        let event = |dice: &mut Dice, at: usize| {
            let (a, b) = (dice.between(0.5, 3.0), dice.between(0.6, 2.5));
            let (timing, survival): (_, Box<dyn Fn(f64) -> f64>) = match dice.below(7) {
                0 => (format!("rate {a} / 3"), Box::new(move |t| (-t * a / 3.0).exp())),
                1 => (format!("after uniform({a} / 2, {a} + 1)"), Box::new(move |t| (a + 1.0 - t) / (a / 2.0 + 1.0))),
                2 => (format!("after fixed({a})"), Box::new(move |t| f64::from(t < a - 1e-9))),
                3 => {
                    ("after {1: 1, 2.5: 3}".into(), Box::new(|t| 0.25 * f64::from(t < 1.0) + 0.75 * f64::from(t < 2.5)))
                }
                _ => (format!("after weibull(scale: {a}, shape: {b})"), Box::new(move |t| (-(t / a).powf(b)).exp())),
            };
            let enabled = [0, 1, 2, 3].map(|s| dice.below(2) == 0 || s == at);
            let first_token = (at == 0 || dice.below(3) == 0).then(|| dice.between(0.1, 0.9));
            Event { enabled, to: [0; 4].map(|_| dice.below(4)), timing, survival, first_token }
        };
        let events = (0..2 + dice.below(2)).map(|at| event(dice, at)).collect();
        Model { events, leaves_three_for: (dice.below(2) == 0).then(|| dice.below(3)), step }
    }

    fn text(&self) -> String {
        let mut text = "state s in 0..3 = 0\n".to_owned();
        for (at, event) in self.events.iter().enumerate() {
            let (enabled, to, timing) = (event.enabled.map(u8::from), event.to, &event.timing);
            let emit = event.first_token.map_or(String::new(), |p| format!("emit {{a: {p}, b: 1 - {p}}}"));
            text += &format!("const on{at} = {enabled:?}; const to{at} = {to:?}\n");
            text += &format!("event e{at} when on{at}[s + 1] == 1 {timing} do s := to{at}[s + 1] {emit}\n");
        }
        text + &self.leaves_three_for.map_or(String::new(), |to| format!("event on when s == 3 now do s := {to}\n"))
    }

    fn start(&self) -> Proxel {
        Proxel(0, vec![0; self.events.len()])
    }

    /// The step rule, as the manual states it.
    fn outcomes(&self, Proxel(s, ages): &Proxel) -> Vec<Outcome> {
        let hazard = |(event, &age): (&Event, &u32)| {
            let [now, next] = [age, age + 1].map(|age| (event.survival)(f64::from(age) * self.step).clamp(0.0, 1.0));
            match event.enabled[*s] {
                true if next < 1e-12 && !event.timing.contains("weibull") => f64::INFINITY,
                true => (now / next).ln(),
                false => 0.0,
            }
        };
        let hazards: Vec<f64> = self.events.iter().zip(ages).map(hazard).collect();
        let (total, due) = (hazards.iter().sum::<f64>(), hazards.iter().filter(|h| h.is_infinite()).count());
        let mut outcomes = Vec::new();
        for fired in (0..hazards.len()).map(Some).chain([None]) {
            let p = match fired {
                None => (-total).exp(),
                Some(at) if due > 0 => f64::from(hazards[at].is_infinite()) / due as f64,
                Some(at) => (1.0 - (-total).exp()) * hazards[at] / total,
            };
            let middle = fired.map_or(*s, |at| self.events[at].to[*s]);
            let end = self.leaves_three_for.filter(|_| middle == 3).unwrap_or(middle);
            let runs = |at: usize| {
                let event = &self.events[at];
                fired != Some(at)
                    && !event.timing.contains("rate")
                    && [*s, middle, end].iter().all(|&s| event.enabled[s])
            };
            let next = Proxel(end, (0..ages.len()).map(|at| if runs(at) { ages[at] + 1 } else { 0 }).collect());
            match fired.and_then(|at| self.events[at].first_token) {
                Some(a) => {
                    outcomes.extend([('a', a), ('b', 1.0 - a)].map(|t| (fired, Some(t.0), p * t.1, next.clone())))
                }
                None => outcomes.push((fired, None, p, next)),
            }
        }
        outcomes.retain(|outcome| outcome.2 > 0.0);
        outcomes
    }

    fn simulate(&self, dice: &mut Dice, steps: usize) -> Vec<Option<char>> {
        let mut proxel = self.start();
        let step = |_| {
            let (mut left, outcomes) = (dice.below(1_000_000) as f64 / 1e6, self.outcomes(&proxel));
            let is_picked = |outcome: &&Outcome| {
                left -= outcome.2;
                left < 0.0
            };
            let outcome = outcomes.iter().find(is_picked).unwrap();
            proxel = outcome.3.clone();
            outcome.1
        };
        (0..steps).map(step).collect()
    }

    /// Every path of so many steps that agrees with the log: its probability, its events, and its states.
    fn paths(&self, log: &[Option<char>], steps: usize) -> Vec<(f64, String, Vec<usize>)> {
        let mut paths = vec![(1.0, String::new(), vec![0], self.start())];
        for k in 0..steps {
            let longer = |(p, events, states, proxel): &(f64, String, Vec<usize>, Proxel)| {
                let agreeing =
                    self.outcomes(proxel).into_iter().filter(|it| log.get(k).is_none_or(|seen| *seen == it.1));
                let named =
                    |fired: Option<usize>| fired.map_or(String::new(), |at| format!("{} e{at};", k as f64 * self.step));
                let path = |it: Outcome| {
                    (p * it.2, format!("{events}{}", named(it.0)), [states, &[it.3.0][..]].concat(), it.3)
                };
                agreeing.map(path).collect::<Vec<_>>()
            };
            paths = paths.iter().flat_map(longer).collect();
        }
        paths.into_iter().map(|path| (path.0, path.1, path.2)).collect()
    }

    fn ask(&self, log: &[Option<char>], query: &str) -> Answer {
        let row =
            |(k, token): (usize, &Option<char>)| Some(format!("{},{}\n", (k as f64 + 0.5) * self.step, (*token)?));
        let rows: String = log.iter().enumerate().filter_map(row).collect();
        let folder = common::folder(&[("log.csv", format!("time,token\n{rows}").as_bytes())]);
        let given = format!("given trace \"log.csv\" until {}", log.len() as f64 * self.step);
        let script = format!("{}{query} {} step {}", self.text(), if log.is_empty() { "" } else { &given }, self.step);
        let answer = common::session_in(folder.path()).run(&script).unwrap().pop().unwrap();
        assert_eq!(answer.status(), Status::Ok, "{script}\n{answer}");
        answer
    }
}

fn column(answer: &Answer, name: &str) -> Vec<f64> {
    let at = answer.columns().iter().position(|column| column == name).unwrap();
    answer.rows().map(|row| row[at].as_number().unwrap()).collect()
}

/// Each path of an answer, as its events and its last row.
fn paths_of(answer: &Answer) -> Vec<(String, &[Value])> {
    let rows: Vec<&[Value]> = answer.rows().collect();
    let event = |row: &&[Value]| Some(format!("{} {};", row[1].as_number()?, row[2]));
    rows.chunk_by(|a, b| a[0] == b[0]).map(|path| (path.iter().filter_map(event).collect(), path[0])).collect()
}

#[track_caller]
fn assert_near(got: &[f64], want: &[f64], tolerance: f64, context: &str) {
    let is_near = got.len() == want.len() && got.iter().zip(want).all(|(a, b)| (a - b).abs() <= tolerance);
    assert!(is_near, "got {got:?}, want {want:?}\n{context}");
}

#[test]
fn every_query_matches_a_list_of_every_path() {
    for seed in 0..60 {
        let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(seed));
        let model = Model::random(&mut dice, [1.0, 0.5][seed as usize % 2]);
        let (log, text) = (model.simulate(&mut dice, 7), model.text());
        let mut paths = model.paths(&log, 7);
        let total: f64 = paths.iter().map(|path| path.0).sum();
        assert_near(&column(&model.ask(&log, "loglik"), "value"), &[total.ln()], 1e-10, &text);

        paths.sort_by(|a, b| b.0.total_cmp(&a.0));
        let best = model.ask(&log, "argmax top 6");
        assert_eq!(paths_of(&best).len(), paths.len().min(6), "{text}");
        for ((events, row), ranked) in paths_of(&best).iter().zip(&paths) {
            let own = paths.iter().find(|path| path.1 == *events).unwrap().0;
            let [log_weight, share] = [3, 4].map(|at| row[at].as_number().unwrap());
            assert_near(&[log_weight, log_weight, share], &[ranked.0.ln(), own.ln(), own / total], 1e-9, &text);
        }

        // The last time is past the end of the log, and the second round has no log.
        for (log, steps) in [(&log[..], 8), (&[], 5)] {
            let paths = model.paths(log, steps);
            let total: f64 = paths.iter().map(|path| path.0).sum();
            let share = |k: usize, s| paths.iter().filter(|path| path.2[k] == s).map(|path| path.0 / total).sum();
            let want: Vec<f64> = (0..=steps).flat_map(|k| (0..4).map(move |s| share(k, s))).collect();
            let query = format!("marginal s at linspace(0, {}, {})", steps as f64 * model.step, steps + 1);
            assert_near(&column(&model.ask(log, &query), "value"), &want, 1e-10, &text);
        }
    }
}

#[test]
fn posterior_paths_come_as_often_as_they_should() {
    for seed in 100..110 {
        let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(seed));
        let model = Model::random(&mut dice, 0.5);
        let log = model.simulate(&mut dice, 10);
        let (paths, drawn) = (model.paths(&log, 10), model.ask(&log, "sample 3000 of trace seed 1"));
        let (total, drawn) = (paths.iter().map(|path| path.0).sum::<f64>(), paths_of(&drawn));
        assert!(drawn.iter().all(|draw| paths.iter().any(|path| path.1 == draw.0)), "{}", model.text());
        for (p, events, _) in paths.iter().filter(|path| path.0 > 0.01 * total && !path.1.is_empty()) {
            let (p, count) = (p / total, drawn.iter().filter(|draw| draw.0 == *events).count());
            assert_near(
                &[count as f64 / 3000.0],
                &[p],
                5.0 * (p * (1.0 - p) / 3000.0).abs().sqrt() + 1e-9,
                &model.text(),
            );
        }
        let later = model.ask(&log, "sample 5 of trace seed 1 skip 2995");
        assert!(paths_of(&later).iter().all(|draw| drawn.contains(draw)));
        let want: f64 = paths.iter().map(|path| path.0 / total * path.2[4] as f64).sum();
        let states = column(&model.ask(&log, "sample 3000 of s at 2 seed 2"), "s");
        assert_near(&[states.iter().sum::<f64>() / 3000.0], &[want], 0.14, &model.text());
    }
}

/// Here ages pass the end of a tile, and the search for the best paths has proxels to drop.
#[test]
fn long_logs_match_a_hash_map_that_drops_nothing() {
    for seed in 200..225 {
        let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(seed));
        let model = Model::random(&mut dice, 0.25);
        let (log, text) = (model.simulate(&mut dice, 36), model.text());
        // For each proxel: its mass, its mass times the state at step 13, and its three best paths' weights.
        let mut alive = BTreeMap::from([(model.start(), (1.0, 0.0, vec![1.0]))]);
        for (k, seen) in log.iter().enumerate() {
            for (proxel, (mass, moment, best)) in std::mem::take(&mut alive) {
                let moment = if k == 13 { mass * proxel.0 as f64 } else { moment };
                for (_, _, p, next) in model.outcomes(&proxel).into_iter().filter(|outcome| outcome.1 == *seen) {
                    let own = alive.entry(next).or_default();
                    (own.0, own.1) = (own.0 + mass * p, own.1 + moment * p);
                    own.2.extend(best.iter().map(|weight| weight * p));
                    own.2.sort_by(|a, b| b.total_cmp(a));
                    own.2.truncate(3);
                }
            }
        }
        let (total, moment) = alive.values().fold((0.0, 0.0), |sums, own| (sums.0 + own.0, sums.1 + own.1));
        let mut best: Vec<f64> = alive.into_values().flat_map(|own| own.2).map(f64::ln).collect();
        best.sort_by(|a, b| b.total_cmp(a));
        best.truncate(3);
        assert_near(&column(&model.ask(&log, "loglik"), "value"), &[total.ln()], 1e-9, &text);
        assert_near(&column(&model.ask(&log, "mean s at 3.25"), "value"), &[moment / total], 1e-9, &text);
        let found = model.ask(&log, "argmax top 3");
        let found: Vec<f64> = paths_of(&found).iter().map(|path| path.1[3].as_number().unwrap()).collect();
        assert_near(&found, &best, 1e-9, &text);
    }
}
