//! Small random systems against brute force. A system is spelt out as the paper defines it: sets of
//! worlds, each with a weight.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use suppose::{Answer, Session, Status, Value};

const SIZES: [usize; 5] = [2, 3, 2, 4, 2];
const WORLDS: usize = 96;

/// A bit for each world.
type Set = u128;

fn value(world: usize, var: usize) -> usize {
    world / SIZES[..var].iter().product::<usize>() % SIZES[var]
}

fn key(world: usize, vars: &[usize]) -> usize {
    vars.iter().fold(0, |key, &var| key * SIZES[var] + value(world, var))
}

fn worlds(set: Set) -> impl Iterator<Item = usize> + Clone {
    (0..WORLDS).filter(move |world| set >> world & 1 == 1)
}

fn all(holds: impl Fn(usize) -> bool) -> Set {
    (0..WORLDS).map(|world| Set::from(holds(world)) << world).sum()
}

/// The worlds that agree on these variables with one in the set.
fn project(set: Set, vars: &[usize]) -> Set {
    let keys: Set = worlds(set).fold(0, |keys, world| keys | 1 << key(world, vars));
    all(|world| keys >> key(world, vars) & 1 == 1)
}

fn names(vars: &[usize]) -> String {
    vars.iter().map(|var| format!("v{var}")).collect::<Vec<_>>().join(", ")
}

#[derive(Clone)]
struct System {
    text: String,
    vars: Vec<usize>,
    /// There are none if a conditional in it does not exist.
    sets: Option<BTreeMap<Set, f64>>,
}

fn merged(sets: impl Iterator<Item = (Set, f64)>) -> BTreeMap<Set, f64> {
    let mut merged = BTreeMap::new();
    sets.filter(|&(set, weight)| set != 0 && weight > 0.0)
        .for_each(|(set, weight)| *merged.entry(set).or_default() += weight);
    merged
}

impl System {
    fn with(&self, other: &System) -> System {
        let vars = (0..SIZES.len()).filter(|var| self.vars.contains(var) || other.vars.contains(var)).collect();
        let pairs = |(a, b): (&BTreeMap<Set, f64>, &BTreeMap<Set, f64>)| {
            merged(a.iter().flat_map(|(s, v)| b.iter().map(move |(t, w)| (s & t, v * w))))
        };
        System {
            text: format!("({} | {})", self.text, other.text),
            vars,
            sets: self.sets.as_ref().zip(other.sets.as_ref()).map(pairs),
        }
    }

    fn extract(&self, vars: &[usize]) -> System {
        let sets =
            self.sets.as_ref().map(|sets| merged(sets.iter().map(|(&set, &weight)| (project(set, vars), weight))));
        System { text: format!("(extract {} in {})", names(vars), self.text), vars: vars.to_vec(), sets }
    }

    fn given(&self, vars: &[usize]) -> System {
        let sets = self.sets.as_ref().zip(self.extract(vars).sets).and_then(|(sets, marginal)| {
            let are_apart = marginal.keys().all(|a| marginal.keys().all(|b| a == b || a & b == 0));
            are_apart.then(|| merged(sets.iter().map(|(&set, weight)| (set, weight / marginal[&project(set, vars)]))))
        });
        System { text: format!("(given {} in {})", names(vars), self.text), vars: self.vars.clone(), sets }
    }

    fn flat(&self) -> System {
        let sets = self.sets.as_ref().map(|sets| merged(sets.keys().map(|&set| (set, 1.0))));
        System { text: format!("(flat {})", self.text), vars: self.vars.clone(), sets }
    }

    fn is_equivalent(&self, other: &System) -> Option<bool> {
        let (a, b) = (self.sets.as_ref()?, other.sets.as_ref()?);
        let [first, second] = [a, b].map(|sets| sets.values().sum::<f64>());
        let are_alike = a.values().zip(b.values()).all(|(v, w)| (v / first / (w / second) - 1.0).abs() < 1e-9);
        Some(self.vars == other.vars && a.keys().eq(b.keys()) && are_alike)
    }
}

struct Maker {
    random: Xoshiro256PlusPlus,
    script: String,
    /// Of ten statements, how many are relations.
    relations: usize,
}

impl Maker {
    fn new(seed: u64) -> Maker {
        let script = SIZES.iter().enumerate().map(|(var, size)| format!("var v{var} in 0..{}\n", size - 1)).collect();
        Maker {
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            script,
            relations: [0, 3, 5, 7, 10][seed as usize % 5],
        }
    }

    fn below(&mut self, end: usize) -> usize {
        self.random.next_u32() as usize % end
    }

    fn some(&mut self, from: &[usize], most: usize) -> Vec<usize> {
        let picks: Vec<usize> = (0..most).map(|_| from[self.below(from.len())]).collect();
        from.iter().copied().filter(|var| picks.contains(var)).collect()
    }

    fn statement(&mut self) -> System {
        let vars = self.some(&[0, 1, 2, 3, 4], 3);
        let (name, is_relation) = (format!("T{}", self.script.len()), self.below(10) < self.relations);
        let index = vars.iter().fold("0".to_owned(), |index, &var| format!("({index}) * {} + v{var}", SIZES[var]));
        let cells: usize = vars.iter().map(|&var| SIZES[var]).product();
        let table: Vec<usize> = (0..cells).map(|_| self.below(if is_relation { 4 } else { 9 })).collect();
        self.script += &format!("const {name} = {table:?}\n");
        let (entry, last) = (|world| table[key(world, &vars)], vars[vars.len() - 1]);
        let (text, sets) = match (is_relation, self.below(3)) {
            (true, 0) => {
                let holds = all(|world| value(world, last) == entry(world) % SIZES[last]);
                (format!("v{last} = mod({name}[{index} + 1], {})", SIZES[last]), merged([(holds, 1.0)].into_iter()))
            }
            (true, _) => (
                format!("relation {name}[{index} + 1] > 0"),
                merged([(all(|world| entry(world) > 0), 1.0)].into_iter()),
            ),
            (false, kind) => {
                let weight = |x: usize| if kind == 0 { (-(x as f64) / 3.0).exp() } else { x as f64 };
                let sets = (0..cells).map(|cell| (all(|world| key(world, &vars) == cell), weight(table[cell])));
                let text = if kind == 0 {
                    format!("potential {name}[{index} + 1] / 3")
                } else {
                    format!("weight {name}[{index} + 1]")
                };
                (text, merged(sets))
            }
        };
        System { text: format!("{{ {text} }}"), vars, sets: Some(sets) }
    }

    fn system(&mut self, depth: usize, operates: bool) -> System {
        if depth == 0 {
            return self.statement();
        }
        let inner = self.system(depth - 1, operates);
        let vars = self.some(&inner.vars, 2);
        match self.below(if operates { 7 } else { 4 }) {
            0..4 => inner.with(&self.system(depth - 1, operates)),
            4 => inner.extract(&vars),
            5 => inner.given(&vars),
            _ => inner.flat(),
        }
    }

    fn ask(&self, query: &str) -> Option<Answer> {
        match Session::new().run(&format!("{}{query}", self.script)) {
            Ok(mut answers) => answers.pop(),
            Err(error) if error.message().contains("conditional does not exist") => None,
            Err(error) => panic!("{}{query}\n{error:?}", self.script),
        }
    }
}

fn column(answer: &Answer, name: &str) -> Vec<f64> {
    let at = answer.columns().iter().position(|column| column == name).unwrap();
    answer.rows().map(|row| row[at].as_number().unwrap_or(f64::NAN)).collect()
}

#[track_caller]
fn assert_near(got: &[f64], wanted: &[f64], script: &str) {
    let is_near = got.len() == wanted.len() && got.iter().zip(wanted).all(|(a, b)| (a - b).abs() < 1e-9);
    assert!(is_near, "{script}\ngot {got:?}\nand not {wanted:?}");
}

#[test]
fn every_verb_agrees_with_the_sets() {
    let mut answered = 0;
    for seed in 0..600 {
        let mut maker = Maker::new(seed);
        let system = maker.system(2 + seed as usize % 2, seed % 3 != 0);
        let pair = maker.some(&system.vars, 2);
        let (from, script) = (format!("from {}", system.text), format!("{}{}", maker.script, system.text));
        let loglik = maker.ask(&format!("loglik {from}"));
        assert_eq!(loglik.is_some(), system.sets.is_some(), "{script}");
        let (Some(loglik), Some(sets)) = (loglik, &system.sets) else { continue };
        let ask = |query: &str| maker.ask(&format!("{query} {from}")).unwrap();
        let mut solutions: Vec<usize> =
            worlds(sets.keys().fold(0, |a, b| a | b)).map(|world| key(world, &system.vars)).collect();
        solutions.sort_unstable();
        solutions.dedup();
        assert_near(&column(&ask("count"), "value"), &[solutions.len() as f64], &script);
        assert_eq!(loglik.status() == Status::None, sets.is_empty(), "{script}");
        if sets.is_empty() {
            continue;
        }
        answered += 1;
        let total: f64 = sets.values().sum();
        assert_near(&column(&loglik, "value"), &[total.ln()], &script);
        let expect = |own: &dyn Fn(Set) -> usize| {
            sets.iter().map(|(&set, weight)| own(set) as f64 * weight / total).sum::<f64>()
        };
        let (joint, states) =
            (ask(&format!("marginal ({})", names(&pair))), 0..pair.iter().map(|&var| SIZES[var]).product());
        let lower = |state| expect(&|set| usize::from(worlds(set).all(|world| key(world, &pair) == state)));
        let upper = |state| expect(&|set| usize::from(worlds(set).any(|world| key(world, &pair) == state)));
        assert_near(&column(&joint, "lo"), &states.clone().map(lower).collect::<Vec<_>>(), &script);
        assert_near(&column(&joint, "hi"), &states.clone().map(upper).collect::<Vec<_>>(), &script);
        let sums = |set| worlds(set).map(|world| system.vars.iter().map(|&var| value(world, var)).sum::<usize>());
        let sum = names(&system.vars).replace(',', " +");
        let (mean, prob) = (ask(&format!("mean {sum}")), ask(&format!("prob {sum} >= 3")));
        let ends = |answer: &Answer| [column(answer, "lo"), column(answer, "hi")].concat();
        assert_near(
            &ends(&mean),
            &[expect(&|set| sums(set).min().unwrap()), expect(&|set| sums(set).max().unwrap())],
            &script,
        );
        let [sure, possible] =
            [expect(&|set| sums(set).all(|x| x >= 3).into()), expect(&|set| sums(set).any(|x| x >= 3).into())];
        assert_near(&ends(&prob), &[sure, possible], &script);
        if maker.relations == 0 {
            let mut chances: Vec<f64> = states.clone().map(upper).filter(|&chance| chance > 0.0).collect();
            chances.sort_by(|a, b| b.total_cmp(a));
            chances.truncate(4);
            let best = ask(&format!("argmax {} top 4", names(&pair)));
            assert_near(&column(&best, "prob"), &chances, &script);
            let state = |row: &[Value]| {
                pair.iter().zip(row).fold(0, |key, (&var, x)| key * SIZES[var] + x.as_number().unwrap() as usize)
            };
            assert_near(&best.rows().map(state).map(upper).collect::<Vec<_>>(), &chances, &script);
        }
        if maker.relations == 10 {
            let rows = ask(&format!("solve all {}", names(&pair))).rows().len();
            assert_eq!(rows, states.filter(|&state| upper(state) > 0.0).count(), "{script}");
        }
    }
    assert!(answered > 300);
}

#[test]
fn the_ranking_of_whole_worlds_is_the_same_by_every_method() {
    for seed in 0..80 {
        let mut maker = Maker::new(5 * seed);
        let system = maker.system(3, false);
        let mut logs: Vec<f64> = system.sets.iter().flatten().map(|set| set.1.ln()).collect();
        logs.sort_by(|a, b| b.total_cmp(a));
        logs.truncate(7);
        for method in ["", "using search"] {
            let best = maker.ask(&format!("argmax top 7 {method} from {}", system.text)).unwrap();
            assert_near(&column(&best, "log_weight"), &logs, &format!("{}{} {method}", maker.script, system.text));
        }
    }
}

#[test]
fn draws_follow_the_weights_and_fill_free_variables_uniformly() {
    const DRAWS: f64 = 2000.0;
    for seed in 0..60 {
        let mut maker = Maker::new(seed);
        let system = maker.system(2, false);
        let (sets, mut counts) = (system.sets.as_ref().unwrap(), BTreeMap::<usize, f64>::new());
        let answer =
            maker.ask(&format!("sample {DRAWS} of {} seed 1 from {}", names(&system.vars), system.text)).unwrap();
        for row in answer.rows() {
            let state = system
                .vars
                .iter()
                .zip(row)
                .fold(0, |key, (&var, x)| key * SIZES[var] + x.as_number().unwrap() as usize);
            *counts.entry(state).or_default() += 1.0;
        }
        for state in 0..system.vars.iter().map(|&var| SIZES[var]).product() {
            let share = |set| {
                worlds(set).filter(|&world| key(world, &system.vars) == state).count() as f64
                    / worlds(set).count() as f64
            };
            let wanted =
                DRAWS * sets.iter().map(|(&set, weight)| share(set) * weight / sets.values().sum::<f64>()).sum::<f64>();
            let (got, room) =
                (counts.get(&state).unwrap_or(&0.0), if wanted > 0.0 { 5.0 * wanted.sqrt() + 2.0 } else { 0.0 });
            assert!((got - wanted).abs() <= room, "{}{}: {got} and not {wanted}", maker.script, system.text);
        }
    }
}

#[test]
fn the_laws_of_the_paper_hold_and_equivalent_knows_it() {
    let mut verdicts = [0; 2];
    for seed in 0..250 {
        let mut maker = Maker::new(seed);
        let [p, q, r] = [1, 1, 0].map(|depth| maker.system(depth, true));
        let (both, some) = (p.with(&q), maker.some(&p.vars, 2));
        let shared: Vec<usize> = q.vars.iter().copied().filter(|var| p.vars.contains(var)).chain([q.vars[0]]).collect();
        let shared: Vec<usize> = q.vars.iter().copied().filter(|var| shared.contains(var)).collect();
        let laws = [
            (both.with(&r), r.with(&q).with(&p)),
            // (3.10b) and (3.19)
            (both.clone(), both.extract(&some).with(&both.given(&some))),
            (both.extract(&some), p.with(&q.extract(&shared)).extract(&some)),
        ];
        // These hold for some systems only. The first is (3.7), and the second says that q is an innovation.
        let others = [
            (both.clone(), both.flat().with(&both)),
            (p.with(&q.given(&shared)).extract(&p.vars), p.clone()),
            (p.with(&p), p),
        ];
        for (at, (left, right)) in laws.iter().chain(&others).enumerate() {
            let (query, wanted) = (format!("equivalent {}, {}", left.text, right.text), left.is_equivalent(right));
            let got = maker.ask(&query).map(|answer| answer.value("value") == Some(&Value::Bool(true)));
            assert_eq!(got, wanted, "{}{query}", maker.script);
            assert!(at >= laws.len() || wanted != Some(false), "{}{query}", maker.script);
            wanted.into_iter().for_each(|truth| verdicts[usize::from(truth)] += 1);
        }
    }
    assert!(verdicts[0] > 100 && verdicts[1] > 500, "{verdicts:?}");
}
