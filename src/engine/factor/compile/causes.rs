//! A `bernoulli` whose chance is a long product, or 1 less such a product, as in a noisy or. It is the
//! same as one coin for each factor, which makes a chain (Heckerman, "Causal independence").

use super::{Compiler, Sense};
use crate::expr::extended::{Extended, Loss};
use crate::expr::{Binary, Id, Node, Number};
use crate::solver::infer::network::NONE;
use crate::solver::infer::table::Table;
use crate::solver::infer::{Halt, Outcome};

/// A product of fewer factors is left as one table.
const FEWEST_FACTORS: usize = 10;

impl Compiler<'_> {
    /// Adds the law of `drawn`, which holds with this chance. Returns false if the chance has another form.
    pub(super) fn add_causes(&mut self, drawn: Id, mut chance: Id, source: u32) -> Outcome<bool> {
        let mut test = Binary::Eq;
        if let Node::Binary(Binary::Sub, one, rest) = self.node(chance)
            && self.number(one) == Some(1.0)
        {
            (chance, test) = (rest, Binary::Ne);
        }
        let (mut waiting, mut factors) = (vec![chance], Vec::new());
        while let Some(id) = waiting.pop() {
            match self.node(id) {
                // A factor that comes many times over could make the list endless.
                _ if factors.len() > self.graph.nodes().len() => return Ok(false),
                Node::Binary(Binary::Mul, a, b) => waiting.extend([b, a]),
                _ => factors.push(id),
            }
        }
        if factors.len() < FEWEST_FACTORS {
            return Ok(false);
        }
        let terms = match factors.iter().map(|&id| self.term(id)).collect::<Outcome<Vec<_>>>() {
            Err(Halt::Wide(_)) => return Ok(false),
            terms => terms?,
        };
        if !terms.iter().all(|term| term.values.iter().all(|x| (0.0..=1.0).contains(x))) {
            return Ok(false);
        }
        // Each variable says whether every coin so far came up.
        let (truths, mut last) = (self.add_list([0.0, 1.0].into()), None);
        for (id, term) in factors.into_iter().zip(terms) {
            let precise = if self.memory.loss(id) == Loss::None { None } else { self.precisely(id)? };
            let plain = || (term.scope, term.values.iter().map(|&x| Extended::constant(x)).collect());
            let ((scope, chances), mut logs) = (precise.unwrap_or_else(plain), Vec::new());
            for chance in chances {
                let rest = Extended::binary(Binary::Sub, Extended::constant(1.0), chance);
                logs.extend(last.iter().flat_map(|_| [0.0, f64::NEG_INFINITY]));
                logs.extend([rest, chance].map(|x| x.ln().max(f64::NEG_INFINITY)));
            }
            let var = self.add_var(NONE, truths);
            self.make_random(var, true);
            self.network.add(Table::of_logs(logs), &[&scope[..], last.as_slice(), &[var]].concat(), NONE);
            last = Some(var);
        }
        let all = self.graph.slot(last.unwrap_or_default() as usize);
        let holds = self.fold(Node::Binary(test, drawn, all));
        self.constrain(holds, Sense::Weight, source).map(|()| true)
    }
}
