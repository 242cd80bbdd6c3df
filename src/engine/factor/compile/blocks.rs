//! Simultaneous equations in real unknowns. The engine for equations solves each block once for every
//! value of what it reads, and the solutions become tables.

use petgraph::unionfind::UnionFind;

use super::{Compiler, Hazard};
use crate::answer::{Guarantee, Status};
use crate::engine::equations;
use crate::engine::factor::infer::{Halt, Outcome};
use crate::engine::factor::network::{Scope, Var, union};
use crate::engine::factor::table::Table;
use crate::expr::{self, Node};
use crate::model::{Cell, Instance, Question, Role};
use crate::phrase;

/// The most times that one block is solved.
const MOST_CASES: f64 = 2e5;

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
        let mut plan =
            equations::plan(&question, self.settings, self.job.budget).map_err(|error| error.or_in(place))?;
        let (mut columns, mut statuses) = (vec![Vec::new(); cells.len()], Vec::new());
        let mut world = vec![0; self.about.len()];
        for case in 0..count as usize {
            self.job.budget.check()?;
            self.network.assign(&scope, case, &mut world);
            for (&cell, &var) in read.iter().zip(&inputs) {
                question.model.values[cell as usize] = self.values(var)[world[var as usize] as usize];
            }
            let answer = plan.run(&question, self.settings, self.job.budget).map_err(|error| error.or_in(place))?;
            let row = answer.rows.first().filter(|_| answer.status == Status::Ok);
            self.is_proved &= row.is_none() || answer.guarantee == Guarantee::Exact;
            for (at, column) in columns.iter_mut().enumerate() {
                column.push(row.map_or(0.0, |row| self.model.number_for(&row[at])));
            }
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
        let case = self.graph.slot(case as usize);
        for (cell, column) in cells.into_iter().zip(columns) {
            let table = self.graph.table(&expr::Table(column.into()));
            self.definitions.nodes.insert(cell, self.graph.add(Node::Lookup(table, case)));
        }
        self.definitions.used.extend(block);
        Ok(())
    }
}
