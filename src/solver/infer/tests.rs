//! The kernels and the exact solver against sums over every assignment.

use super::kernel::{Max, Operand, Ring, Sum, eliminate};
use super::matrix::{Matrix, Multiplier};
use super::network::{NONE, Var};
use super::table::{NOWHERE, Table, Weight};
use super::*;
use crate::base::budget::Limits;
use crate::interval::testing::Random;

const NEVER: f64 = f64::NEG_INFINITY;

fn with_job<T>(memory: f64, action: impl FnOnce(&Job) -> T) -> T {
    let budget = Budget::start(&Limits { memory, ..Limits::default() });
    action(&Job { budget: &budget, threads: 1, orders: &Orders::default(), keeps_densities: false })
}

#[track_caller]
fn assert_near(found: f64, known: f64) {
    assert!(found == known || (found - known).abs() < 1e-9 * known.abs().max(1.0), "{found} is not {known}");
}

fn log_sum(a: f64, b: f64) -> f64 {
    if a.max(b) == NEVER { NEVER } else { a.max(b) + (-(a - b).abs()).exp().ln_1p() }
}

/// A network, with the logs that its tables were made from.
struct Example {
    network: Network,
    logs: Vec<Vec<f64>>,
}

impl Example {
    fn new(sizes: Vec<u32>) -> Example {
        Example { network: Network::new(sizes), logs: Vec::new() }
    }

    /// The logs lie within `spread` of 0, and a share of the weights are 0.
    fn add(&mut self, random: &mut Random, scope: &[Var], spread: f64, zeros: f64) {
        let entry = |_| if random.between(0.0, 1.0) < zeros { NEVER } else { random.between(-spread, spread) };
        let logs: Vec<f64> = (0..self.network.cells(scope) as usize).map(entry).collect();
        self.network.add(Table::of_logs(logs.clone()), scope, NONE);
        self.logs.push(logs);
    }

    fn add_function(&mut self, random: &mut Random, scope: &[Var]) {
        let (given, range) = (&scope[..scope.len() - 1], self.network.size(scope[scope.len() - 1]));
        let result = |_| if random.below(10) == 0 { NOWHERE } else { random.below(range) as u32 };
        let to: Vec<u32> = (0..self.network.cells(given) as usize).map(result).collect();
        let row = |&to: &u32| (0..range as u32).map(move |at| if at == to { 0.0 } else { NEVER });
        self.logs.push(to.iter().flat_map(row).collect());
        self.network.add(Table::function(to, range), scope, NONE);
    }

    /// A chain, a network with loops, or one with a large function. Some have weights far beyond floats.
    fn random(random: &mut Random) -> Example {
        let (shape, spread, zeros) = (random.below(3), random.pick(&[1.0, 250.0, 900.0]), random.pick(&[0.0, 0.25]));
        let sizes = if shape == 2 { vec![6, 5, 20, 2] } else { (0..6).map(|_| 1 + random.below(4) as u32).collect() };
        let (count, mut example) = (sizes.len() as Var, Example::new(sizes));
        for var in 0..count {
            let mut scope = vec![var];
            for _ in 0..if shape == 0 { 1 } else { 1 + random.below(2) } {
                let other = if shape == 0 { var.saturating_sub(1) } else { random.below(count as usize) as Var };
                if !scope.contains(&other) {
                    scope.insert(random.below(2), other);
                }
            }
            example.add(random, &scope, spread, zeros);
        }
        if shape == 2 {
            example.add_function(random, &[1, 0, 2]);
        }
        example
    }

    fn vars(&self) -> Vec<Var> {
        (0..self.network.sizes.len() as Var).collect()
    }

    /// The log weight of each cell of a scope, with the other variables summed or maximised out.
    fn brute(&self, scope: &[Var], combine: fn(f64, f64) -> f64) -> Vec<f64> {
        let (network, vars) = (&self.network, self.vars());
        let (mut cells, mut world) = (vec![NEVER; network.cells(scope) as usize], vec![0; vars.len()]);
        for offset in 0..network.cells(&vars) as usize {
            network.assign(&vars, offset, &mut world);
            let logs = self.logs.iter().zip(network.scopes.iter()).map(|(logs, own)| logs[network.offset(own, &world)]);
            let cell = &mut cells[network.offset(scope, &world)];
            *cell = combine(*cell, logs.sum());
        }
        cells
    }

    /// Checks the total and the marginals, and gives the method's name unless nothing has weight.
    fn check_sums(&self, scopes: &[&[Var]], demand: Demand, job: &Job) -> Option<&'static str> {
        let (mut targets, total) = (Lists::default(), self.brute(&[], log_sum)[0]);
        scopes.iter().for_each(|scope| targets.push(scope));
        let solved = Solver::summing(&self.network, &targets, demand, job)
            .and_then(|solver| Ok((solver.total(job)?, solver.marginals(job)?, solver.method.name())));
        assert_eq!(matches!(solved, Err(Halt::Impossible)), total == NEVER);
        assert_eq!(solved.is_ok(), total > NEVER);
        let (weight, marginals, method) = solved.ok()?;
        assert_near(weight.ln(), total);
        for (target, scope) in scopes.iter().enumerate() {
            let known = self.brute(scope, log_sum);
            known.iter().zip(marginals.at(target)).for_each(|(log, &share)| assert_near(share, (log - total).exp()));
        }
        Some(method)
    }
}

#[test]
fn weights_keep_their_logs_beyond_floats() {
    let logs = [NEVER, -1e5, -740.0, -1.5, 0.0, 2.0, 720.0, 1e5];
    for (a, b) in logs.into_iter().flat_map(|a| logs.map(|b| (a, b))) {
        let [x, y] = [a, b].map(Weight::from_log);
        assert_near(x.times(y).ln(), a + b);
        assert_near(x.plus(y).ln(), log_sum(a, b));
    }
    assert_eq!(Weight::new(3.0, 0.0).times(Weight::new(5.0, 0.0)).plus(Weight::ONE).over(Weight::ONE), 16.0);
}

#[test]
fn a_table_gives_back_its_entries() {
    let entries = [0.0, 5e-324, 1e-310, 1e-300, 1e-150, 0.3, 1.0, 7.0, 1e150, 1e300, f64::MAX];
    let mut random = Random::new(1);
    for _ in 0..300 {
        let pair = [random.pick(&entries), random.pick(&entries)];
        let values: Vec<f64> = (0..random.pick(&[2, 300])).map(|at| pair[at % 2]).collect();
        let table = Table::plain(values.clone());
        assert_eq!(table.has_zero, pair.contains(&0.0));
        for (at, (value, log)) in values.iter().zip(table.logs()).enumerate().take(2) {
            assert_near(log, value.ln());
            assert_near(table.weight(at).ln(), value.ln());
            assert_near(table.picked(&[at]).weight(0).ln(), value.ln());
        }
    }
}

#[test]
fn a_variable_is_summed_or_maximised_out_of_a_product() {
    for seed in 0..150 {
        let mut random = Random::new(seed);
        let example = Example::random(&mut random);
        let (network, mut cluster, is_max) = (&example.network, example.vars(), seed % 2 == 0);
        cluster.rotate_left(random.below(4));
        let operands: Vec<Operand> = (0..network.factors.len()).map(|factor| network.operand(factor)).collect();
        let (values, scaling, _) = with_job(1e9, |job| eliminate(network, &cluster, &operands, is_max, job)).unwrap();
        let scale = network.tables.iter().map(|table| table.twos()).sum::<f64>() * std::f64::consts::LN_2;
        let known = example.brute(&cluster[1..], if is_max { f64::max } else { log_sum });
        Table::scaled(values, scaling)
            .logs()
            .iter()
            .zip(known)
            .for_each(|(log, known)| assert_near(log + scale, known));
    }
}

fn check_products<R: Ring>(random: &mut Random, (height, width): (usize, usize), band: usize, by_rows: bool) {
    let offset = |row: usize, column: usize| if by_rows { row * width + column } else { column * height + row };
    let mut entries = vec![0.0; height * width];
    for (row, column) in (0..height * width).map(|at| (at / width, at % width)) {
        entries[offset(row, column)] = if row.abs_diff(column) <= band { random.between(0.0, 1.0) } else { 0.0 };
    }
    let (matrix, mut multiplier) = (Matrix { entries: &entries, by_rows, table: Some(0) }, Multiplier::default());
    // The matrix is packed at its fourth use.
    for _ in 0..6 {
        let vector: Vec<f64> = (0..height).map(|_| random.between(0.0, 1.0).powi(30)).collect();
        let mut out = vec![f64::NAN; width];
        multiplier.product::<R>(matrix, &vector, &mut out);
        for (column, found) in out.into_iter().enumerate() {
            let terms = (0..height).map(|row| entries[offset(row, column)] * vector[row]);
            assert_near(found.ln(), terms.fold(0.0, |a: f64, b| if R::MAX { a.max(b) } else { a + b }).ln());
        }
    }
}

#[test]
fn packed_banded_and_pruned_matrices_multiply_as_plain_ones() {
    let random = &mut Random::new(2);
    for shape in [(3, 4), (7, 5), (33, 64), (20, 100), (170, 45)] {
        for (band, by_rows) in [(2, true), (2, false), (999, true), (999, false)] {
            check_products::<Sum>(random, shape, band, by_rows);
            check_products::<Max>(random, shape, band, by_rows);
        }
    }
}

fn grid(rows: Var, columns: Var, size: u32) -> Example {
    let (mut example, random) = (Example::new(vec![size; (rows * columns) as usize]), &mut Random::new(3));
    for var in 0..rows * columns {
        let neighbours = [(var % columns > 0).then(|| var - 1), var.checked_sub(columns)];
        neighbours.into_iter().flatten().for_each(|other| example.add(random, &[other, var], 1.0, 0.0));
    }
    example
}

#[test]
fn an_order_of_a_grid_is_about_as_wide_as_its_shorter_side() {
    for (rows, columns) in [(1, 30), (4, 20), (20, 4), (7, 7)] {
        let Example { network, .. } = grid(rows, columns, 2);
        let ops = vec![Op::Sum; network.sizes.len()];
        let mut order = with_job(1e9, |job| order::find(&network, &ops, &Lists::default(), job)).unwrap();
        assert!(order.widest <= 2f64.powi(rows.min(columns) as i32 + 1), "{rows} by {columns}: {}", order.widest);
        order.vars.sort_unstable();
        assert!(order.vars.into_iter().eq(0..rows * columns));
    }
}

#[test]
fn totals_and_marginals_are_those_of_brute_force() {
    let solved = (0..200).filter_map(|seed| {
        let example = Example::random(&mut Random::new(seed));
        let scopes: &[&[Var]] = if seed % 2 == 0 { &[&[0], &[2], &[3]] } else { &[&[3, 0], &[1]] };
        with_job(1e9, |job| example.check_sums(scopes, Demand { chains: true, ..Demand::ONLY_CHOICE }, job))
    });
    assert!(solved.count() > 120);
}

/// A long chain has a method of its own. Summing it out to two variables takes the general tree.
#[test]
fn a_long_chain_has_the_total_and_marginals_that_a_tree_gives() {
    for seed in 0..20 {
        let random = &mut Random::new(seed);
        let mut example = Example::new((0..80).map(|_| random.pick(&[2, 2, 3, 6])).collect());
        for var in 1..80 {
            let scope = random.pick(&[[var - 1, var], [var, var - 1]]);
            example.add(random, &scope, 20.0, 0.0);
            example.add(random, &[var], 20.0, 0.0);
        }
        let (network, mut targets) = (&example.network, Lists::default());
        targets.push(&[1]);
        let checked = with_job(1e9, |job| -> Outcome<()> {
            let solver = Solver::summing(network, &targets, Demand { chains: true, ..Demand::ONLY_CHOICE }, job)?;
            assert!(matches!(solver.method, Method::Chain(_)));
            let logs = marginalise(network, 2, 1e9, job)?.logs(&[1, 0]);
            let total = logs.iter().copied().fold(NEVER, log_sum);
            assert_near(solver.total(job)?.ln(), total);
            for (row, &share) in logs.chunks(network.size(0)).zip(solver.marginals(job)?.at(0)) {
                assert_near(share.ln(), row.iter().copied().fold(NEVER, log_sum) - total);
            }
            Ok(())
        });
        assert!(checked.is_ok());
    }
}

#[test]
fn with_little_memory_a_cutset_gives_the_same_marginals() {
    let (mut example, random) = (Example::new(vec![4; 7]), &mut Random::new(4));
    for var in 0..7 {
        (0..var).for_each(|other| example.add(random, &[other, var], 1.0, 0.03));
    }
    let method = with_job(2e4, |job| example.check_sums(&[&[0], &[6, 2]], Demand::ONLY_CHOICE, job));
    assert_eq!(method, Some("cutset conditioning"));
}

#[test]
fn the_best_assignments_are_those_of_brute_force() {
    for seed in 0..200 {
        let mut random = Random::new(seed);
        let example = Example::random(&mut random);
        let (network, vars, none) = (&example.network, example.vars(), Lists::default());
        let (chosen, count) = (&vars[random.pick(&[0, 0, 2])..], random.pick(&[1, 4]));
        let ops: Vec<Op> = vars.iter().map(|var| if chosen.contains(var) { Op::Max } else { Op::Sum }).collect();
        let demand = Demand { chains: true, ..Demand::ONLY_CHOICE };
        let found = with_job(1e9, |job| Solver::new(network, &ops, &none, demand, job)?.best(count, job));
        let known = example.brute(chosen, log_sum);
        let mut ranked: Vec<f64> = known.iter().copied().filter(|&log| log > NEVER).collect();
        ranked.sort_by(|a, b| b.total_cmp(a));
        let found = found.unwrap_or_default();
        assert_eq!(found.len(), count.min(ranked.len()), "seed {seed}");
        for ((world, log), best) in found.into_iter().zip(ranked) {
            assert_near(log, best);
            assert_near(known[network.offset(chosen, &world)], best);
        }
    }
}
