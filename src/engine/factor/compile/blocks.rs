//! Simultaneous equations in real unknowns. The runtime's solver takes each block once for every
//! value of what it reads, and the solutions become tables. Among several solutions, the choice is free.

use petgraph::unionfind::UnionFind;

use super::{Compiler, Hazard};
use crate::answer::{Guarantee, Status};
use crate::base::phrase;
use crate::expr::{self, Binary, Node};
use crate::model::{Cell, Domain, Instance, Question, Role};
use crate::solver::infer::network::{NONE, Scope, Var, union};
use crate::solver::infer::table::Table;
use crate::solver::infer::{Halt, Outcome};

/// The most times that one block is solved.
const MOST_CASES: f64 = 2e5;
/// A block of more unknowns is not searched for every solution.
const MOST_LISTED: usize = 10;

impl Compiler<'_> {
    pub(super) fn solve_blocks(&mut self, equations: &[Instance], is_open: &[bool]) -> Outcome<()> {
        let (model, mut sets) =
            (self.model, UnionFind::<Cell>::new(if equations.is_empty() { 0 } else { is_open.len() }));
        let open = |equation: Instance| model.cells(equation).iter().copied().filter(|&cell| is_open[cell as usize]);
        for &equation in equations {
            open(equation).zip(open(equation).skip(1)).for_each(|(a, b)| _ = sets.union(a, b));
        }
        let block = |equation: &Instance| open(*equation).next().map(|cell| sets.find(cell));
        let mut equations = equations.to_vec();
        equations.sort_by_key(block);
        for block in equations.chunk_by(|a, b| block(a) == block(b)) {
            let cells = union(block.iter().map(|&equation| model.cells(equation)));
            let (own, read) =
                cells.iter().filter(|&&cell| model.is_unknown(cell)).partition(|&&cell| is_open[cell as usize]);
            self.solve_block(block, own, read)?;
        }
        Ok(())
    }

    fn solve_block(&mut self, block: &[Instance], cells: Vec<Cell>, read: Vec<Cell>) -> Outcome<()> {
        let mut inputs = Scope::new();
        for &cell in &read {
            let term = self.node_of(cell).and_then(|node| self.term(node))?;
            inputs.push(self.name_term(&term));
        }
        let scope = union([&inputs[..]]);
        let (place, count) = (&self.model.site(block[0]).place, self.network.cells(&scope));
        if count > MOST_CASES {
            let (first, count) = (self.model.describe(block[0]), phrase::digits(count, 2));
            return Err(Halt::Wide(format!("The equations around {first} would have to be solved {count} times.")));
        }
        let mut model = self.model.clone();
        (model.instances, model.parts) = (block.to_vec().into(), Vec::new());
        model.roles.iter_mut().filter(|role| **role == Role::Unknown).for_each(|role| *role = Role::Input);
        cells.iter().for_each(|&cell| model.roles[cell as usize] = Role::Unknown);
        let mut question = Question::solving(model, &cells, place);
        let mut plan = (self.blocks)(&question, self.settings, self.job.budget).map_err(|error| error.or_in(place))?;
        // First guesses pick a solution, unless conditions or weights bear on it.
        let takes_first = !self.allows_choice || cells.iter().any(|&cell| !self.model.value(cell).is_nan());
        let mut lists_all = None;
        let (mut solutions, mut statuses) = (Vec::new(), Vec::new());
        let mut world = vec![0; self.about.len()];
        for case in 0..count as usize {
            self.job.budget.check()?;
            self.network.assign(&scope, case, &mut world);
            for (&cell, &var) in read.iter().zip(&inputs) {
                question.model.values[cell as usize] = self.values(var)[world[var as usize] as usize];
            }
            let mut answer = plan.run(&question, self.settings, self.job.budget).map_err(|error| error.or_in(place))?;
            let is_open = answer.status == Status::Ok && answer.guarantee != Guarantee::Exact;
            if is_open
                && cells.len() <= MOST_LISTED
                && *lists_all.get_or_insert_with(|| !takes_first || self.is_tested(block, &cells))
            {
                question.all = true;
                let all = (self.blocks)(&question, self.settings, self.job.budget)
                    .and_then(|mut plan| plan.run(&question, self.settings, self.job.budget));
                question.all = false;
                match all {
                    Ok(all) if all.status == Status::Ok => answer = all,
                    Ok(all) if all.solutions().len() > 1 && self.is_tested(block, &cells) => {
                        let first = self.model.describe(block[0]);
                        return Err(Halt::Wide(format!(
                            "The equations around {first} have more solutions than can be listed. Narrow the domains."
                        )));
                    }
                    _ => lists_all = Some(false),
                }
            }
            let found = if answer.status == Status::Ok { answer.solutions() } else { &[] };
            self.is_proved &= found.is_empty() || answer.guarantee == Guarantee::Exact;
            solutions.push(found.iter().flat_map(|solution| solution.items.iter().copied()).collect::<Vec<f64>>());
            statuses.push(answer.status);
        }
        let cases = ((0..count as u32).map(f64::from).collect(), (0..count as u32).collect());
        let (case, source): (Var, _) = (self.name_as(&scope, cases), self.add_source(block[0]));
        if statuses.iter().any(|&status| status != Status::Ok) {
            let mask = self.network.keep(Table::allowing(statuses.iter().map(|&status| status == Status::Unknown)));
            self.hazards.push(Hazard { factor: self.network.factors.len(), mask, lenient: None, is_unsolved: true });
            self.network.add(Table::allowing(statuses.iter().map(|&status| status != Status::None)), &[case], source);
        }
        if statuses.contains(&Status::None) && self.model.is_random() {
            let first = self.model.describe(block[0]);
            self.notes.push(format!("The cases in which the equations around {first} have no solution are left out."));
        }
        if solutions.iter().any(|own| own.len() > cells.len()) {
            let first = self.model.describe(block[0]);
            self.notes.push(format!("The equations around {first} have several solutions, and any may hold."));
        }
        self.define_solutions(&cells, case, &solutions)?;
        self.definitions.used.extend(block);
        Ok(())
    }

    /// Each case has the values of the cells in each of its solutions, one after another.
    fn define_solutions(&mut self, cells: &[Cell], case: Var, solutions: &[Vec<f64>]) -> Outcome<()> {
        let counts = || solutions.iter().map(|own| (own.len() / cells.len()).max(1));
        let (most, mut index) = (counts().max().unwrap_or(1), self.graph.slot(case as usize));
        self.job.budget.afford(8.0 * most as f64 * solutions.len() as f64 * (cells.len() + 1) as f64)?;
        if most > 1 {
            let list = self.add_list((0..most).map(|at| at as f64).collect());
            let choice = self.add_var(NONE, list);
            let allowed = counts().flat_map(|count| (0..most).map(move |at| at < count));
            self.network.add(Table::allowing(allowed), &[case, choice], NONE);
            let (width, choice) = (self.graph.num(most as f64), self.graph.slot(choice as usize));
            let start = self.graph.binary(Binary::Mul, index, width);
            index = self.graph.binary(Binary::Add, start, choice);
        }
        for (place, &cell) in cells.iter().enumerate() {
            let value = |own: &[f64], at: usize| own.get(at * cells.len() + place).copied().unwrap_or(0.0);
            let column = solutions.iter().flat_map(|own| (0..most).map(move |at| value(own, at)));
            let table = self.graph.table(&expr::Table(column.collect()));
            self.definitions.nodes.insert(cell, self.graph.add(Node::Lookup(table, index)));
        }
        Ok(())
    }

    /// Whether a condition, a weight or a domain bears on a block's cells, or on what follows from them.
    fn is_tested(&self, block: &[Instance], cells: &[Cell]) -> bool {
        let model = self.model;
        let is_total =
            |&own: &Cell| model.is_unknown(own) && [Domain::EVERY_REAL, Domain::Bool].contains(model.domain(own));
        let defined = |member: Instance| model.defined_by(member).filter(is_total);
        let reached = model.downstream(cells.to_vec(), |member| defined(member).filter(|_| !block.contains(&member)));
        let mut tests = model.members().filter(|member| defined(*member).is_none() && !block.contains(member));
        tests.any(|test| model.cells(test).iter().any(|cell| reached.contains(cell)))
    }
}
