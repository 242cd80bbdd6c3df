//! A compiled model with its evidence applied and its free variables eliminated.

use std::sync::Arc;

use super::compile::{Compiler, Sense};
use crate::base::error::Error;
use crate::base::phrase;
use crate::expr::decimal::Decimal;
use crate::expr::{Expr, Id};
use crate::model::{Instance, TemplateKind};
use crate::solver::infer::free::{Free, is_possible};
use crate::solver::infer::narrow::{self, Narrowing};
use crate::solver::infer::network::{Lists, Network, Scope, Var};
use crate::solver::infer::table::Table;
use crate::solver::infer::{Demand, Halt, Outcome, Solver};

/// The cases in which a statement is undefined, of those that evidence has left.
struct Risk {
    scope: Scope,
    mask: Arc<Table>,
    source: u32,
    is_unsolved: bool,
}

pub struct Problem<'a> {
    pub compiler: Compiler<'a>,
    /// After evidence. Its variables are the compiler's, with fewer values.
    pub network: Network,
    pub narrowing: Narrowing,
    pub free: Free,
    marked: Vec<bool>,
    projected: Option<Network>,
    risks: Vec<Risk>,
}

impl<'a> Problem<'a> {
    /// `marked` are the variables that are free unless the others decide them.
    pub fn new(mut compiler: Compiler<'a>, marked: Vec<bool>) -> Outcome<Problem<'a>> {
        let whole = std::mem::replace(&mut compiler.network, Network::new(Vec::new()));
        let risks = compiler.hazards.iter().map(|hazard| Risk {
            scope: whole.scope(hazard.factor).into(),
            mask: whole.tables[hazard.mask as usize].clone(),
            source: whole.factors[hazard.factor].source,
            is_unsolved: hazard.is_unsolved,
        });
        let mut risks: Vec<Risk> = risks.collect();
        let (network, narrowing) = narrow::simplify(whole, compiler.job.budget)?.ok_or(Halt::Impossible)?;
        risks.retain_mut(|risk| {
            risk.mask = narrowing.cut(&risk.mask, &risk.scope, &network).into();
            (0..risk.mask.view().len()).any(|at| risk.mask.view().allows(at))
        });
        Ok(Problem { compiler, network, narrowing, free: Free::default(), marked, projected: None, risks })
    }

    /// Eliminates the free variables.
    pub fn project(&mut self) -> Outcome<()> {
        self.free = Free::new(&self.network, std::mem::take(&mut self.marked));
        if !self.free.vars().is_empty() {
            self.projected = Some(self.free.project(&self.network, &self.compiler.job)?);
        }
        Ok(())
    }

    /// The network over the random variables.
    pub fn random(&self) -> &Network {
        self.projected.as_ref().unwrap_or(&self.network)
    }

    /// The variables of a scope that evidence has not fixed.
    #[inline]
    pub fn open(&self, scope: &[Var]) -> Scope {
        scope.iter().copied().filter(|&var| self.network.size(var) > 1).collect()
    }

    /// Fails if a statement is undefined with positive probability.
    pub fn check_risks(&mut self) -> Outcome<()> {
        if self.risks.is_empty() {
            return Ok(());
        }
        let (job, mut scopes) = (self.compiler.job, Lists::default());
        self.risks.iter().for_each(|risk| scopes.push(&self.open(&risk.scope)));
        let flat = self.random().flat();
        let assignments: f64 = flat.sizes.iter().map(|&size| f64::from(size)).product();
        let marginals = match Solver::summing(&flat, &scopes, Demand::FIRST_CHOICE, &job) {
            Err(Halt::Wide(_)) => None,
            solver => Some(solver?.marginals(&job)?),
        };
        for (at, risk) in self.risks.iter().enumerate() {
            if let Some(marginals) = &marginals {
                let is_hit = |&cell: &usize| risk.mask.view().allows(cell) && marginals.at(at)[cell] > 0.0;
                if let Some(cell) = (0..risk.mask.view().len()).find(is_hit) {
                    return Err(self.fault(risk, Some(cell)));
                }
                // A share can be too small for a float only where there are more assignments than that.
                if assignments < 1e290 || self.risks.len() > 20 {
                    continue;
                }
            }
            let mut risky = flat.clone();
            risky.add(risk.mask.flat(), &risk.scope, risk.source);
            if is_possible(&risky, &job)? {
                return Err(self.fault(risk, None));
            }
        }
        Ok(())
    }

    fn fault(&self, risk: &Risk, cell: Option<usize>) -> Halt {
        let (model, mut world) = (self.compiler.model, vec![0; self.network.sizes.len()]);
        self.network.assign(&risk.scope, cell.unwrap_or(0), &mut world);
        self.narrowing.restore(&mut world);
        let mut values = risk.scope.iter().map(|&var| self.compiler.spell(var, world[var as usize]));
        let values = cell.and_then(|_| values.by_ref().collect::<Option<Vec<String>>>()).filter(|all| !all.is_empty());
        let case = values.map_or(String::new(), |values| format!(" where {}", phrase::list(values)));
        match self.compiler.source(risk.source) {
            Some(instance) if risk.is_unsolved => Halt::Wide(format!(
                "The equations around {} could not be solved in some cases.",
                model.describe(instance)
            )),
            Some(instance) => self.undefined(instance, &case).into(),
            None => Halt::Wide("A part of the model is undefined in some cases.".into()),
        }
    }

    pub fn undefined(&self, instance: Instance, case: &str) -> Error {
        let model = self.compiler.model;
        let (what, hint) = match (&model.template(instance).kind, Sense::of(&model.template(instance).kind)) {
            (TemplateKind::Draw { .. }, _) => {
                ("this law is not valid", "check its parameters, such as a probability above 1")
            }
            (_, Sense::Weight) => {
                ("this weight is undefined, negative or infinite", "a weight is a finite number from 0")
            }
            _ => ("this is undefined", "guard it with `if`"),
        };
        Error::new(format!("{what}{case}, with positive probability"))
            .with_hint(format!("{hint}, or rule the case out with `given`"))
            .or_in(&model.site(instance).place)
    }

    /// Fails if a statement could not be tabulated.
    pub fn tabulated(&self) -> Outcome<()> {
        let Some(late) = self.compiler.late.first() else { return Ok(()) };
        let place = self.compiler.source(late.source).map(|instance| self.compiler.model.describe(instance));
        Err(Halt::Wide(format!("{} It is in {}.", late.reason, place.unwrap_or_default())))
    }

    /// Names the variables that are random only because they are parents of a draw.
    pub fn flat_note(&self) -> Option<String> {
        let about = &self.compiler.about;
        let is_flat = |&var: &Var| about[var as usize].is_random && !about[var as usize].has_law;
        let mut flat: Vec<Var> = self.network.open().filter(is_flat).collect();
        if !flat.is_empty() {
            let mut marked: Vec<bool> = about.iter().map(|about| !about.has_law).collect();
            self.network.unmark_functions(&mut marked);
            flat.retain(|&var| marked[var as usize] && !about[var as usize].is_hidden);
        }
        let names = phrase::list(flat.iter().map(|&var| format!("`{}`", self.compiler.name(var))));
        let (verb, own) = if flat.len() == 1 { ("has", "its") } else { ("have", "their") };
        (!flat.is_empty()).then(|| format!("{names} {verb} no law of {own} own, so each value gets the same weight."))
    }
}

/// Reads formulas off an assignment.
#[derive(Default)]
pub struct Reader {
    /// A variable, or the next root of the expression.
    reads: Vec<Option<Var>>,
    expr: Expr,
}

impl Reader {
    /// Reads the formulas, and then these nodes.
    pub fn new(compiler: &mut Compiler, formulas: &[Instance], nodes: &[Id]) -> Outcome<Reader> {
        let mut reads: Vec<Option<Var>> = formulas.iter().map(|&formula| compiler.bare(formula)).collect();
        let others = formulas.iter().zip(&reads).filter(|pair| pair.1.is_none());
        let mut roots = others.map(|pair| compiler.formula(*pair.0)).collect::<Outcome<Vec<Id>>>()?;
        roots.extend(nodes);
        reads.resize(formulas.len() + nodes.len(), None);
        Ok(Reader { reads, expr: compiler.graph.finish(&roots) })
    }

    pub fn vars(&self) -> impl Iterator<Item = Var> {
        self.reads.iter().flatten().copied().chain(self.expr.slots().map(|slot| slot as Var))
    }

    /// Appends the values at an assignment of the narrowed network.
    pub fn read(&self, problem: &Problem, world: &[u32], scratch: &mut Vec<Decimal>, values: &mut Vec<f64>) {
        let value =
            |var: Var| problem.compiler.values(var)[problem.narrowing.original(var, world[var as usize]) as usize];
        self.expr.run(scratch, |slot| Decimal(value(slot as Var)));
        let mut roots = self.expr.roots.iter().map(|&root| scratch[root as usize].0);
        values.extend(self.reads.iter().map(|read| read.map(value).or_else(|| roots.next()).unwrap_or(f64::NAN)));
    }
}
