//! The plan in words, and its execution graph (section 3.4 of the paper).

use super::verbs::Task;
use crate::answer::{Graph, Shape, Step};
use crate::base::Verb;
use crate::base::phrase::{self, count};
use crate::solver::infer::network::{NONE, Var};
use crate::solver::infer::{Halt, Method, Outcome, Solver};

/// The most subsystems that are listed, and that are drawn.
const MOST_LISTED: usize = 6;
const MOST_DRAWN: usize = 300;

/// One subsystem of the execution graph: it draws some variables, given others.
struct Subsystem {
    title: String,
    given: Vec<Var>,
    drawn: Vec<Var>,
}

fn names(task: &Task, vars: &[Var]) -> String {
    phrase::list(vars.iter().map(|&var| task.problem.compiler.name(var)))
}

fn statement(task: &Task, factor: usize) -> String {
    let compiler = &task.problem.compiler;
    let source = compiler.source(task.problem.random().factors[factor].source);
    source.map_or("a partial result".into(), |instance| compiler.model.describe(instance))
}

/// The subsystems in the order in which they can be drawn, after Rules 1 and 2 have oriented them.
fn subsystems<'a>(task: &'a Task, solver: &'a Solver) -> impl Iterator<Item = Subsystem> + 'a {
    let tree = if let Method::Eliminate { tree, .. } = &solver.method { Some(tree) } else { None };
    let buckets = tree.into_iter().flat_map(|tree| (0..tree.len()).rev().map(move |bucket| (tree, bucket)));
    let buckets = buckets.map(|(tree, bucket)| {
        let cluster = tree.clusters.at(bucket);
        let title = format!("cluster of {}", count(solver.core.cells(cluster) as usize, "cell"));
        Subsystem { title, given: cluster[1..].to_vec(), drawn: cluster[..1].to_vec() }
    });
    buckets.chain(solver.innovations.each(solver.network).map(|(factor, drawn)| {
        let given = solver.network.scope(factor).iter().copied().filter(|var| !drawn.contains(var)).collect();
        Subsystem { title: format!("innovation {}", statement(task, factor)), given, drawn: drawn.to_vec() }
    }))
}

fn stopped(halt: Halt) -> Step {
    let detail = match halt {
        Halt::Error(error) => error.message().to_owned(),
        Halt::Impossible => "the evidence is impossible, so find a minimal conflict".into(),
        Halt::Wide(reason) => reason,
    };
    Step::new("stop", detail)
}

pub fn steps(task: Outcome<Task>) -> Vec<Step> {
    let task = match task {
        Ok(task) => task,
        Err(halt) => return vec![stopped(halt)],
    };
    let (problem, verb, mut steps) = (&task.problem, task.question.verb, Vec::new());
    let mut step = |name, detail: String| steps.push(Step::new(name, detail));
    let (network, about) = (&problem.network, &problem.compiler.about);
    let (total, auxiliary) = (about.len(), about.iter().filter(|about| about.cell == NONE).count());
    let mut tables: Vec<u32> = network.factors.iter().map(|factor| factor.table).collect();
    tables.sort_unstable();
    tables.dedup();
    let (factors, tables) = (count(network.factors.len(), "factor"), count(tables.len(), "table"));
    let extra = if auxiliary > 0 { format!(", and {auxiliary} more for partial results") } else { String::new() };
    step("tabulate", format!("{factors} that share {tables}, over {}{extra}", count(total - auxiliary, "variable")));
    let lost = |&var: &Var| network.size(var) < problem.compiler.values(var).len();
    let (fixed, cut): (Vec<Var>, Vec<Var>) = (0..total as Var).filter(lost).partition(|&var| network.size(var) == 1);
    if fixed.len() + cut.len() > 0 {
        step(
            "propagate",
            format!("evidence and zeros fix {}, and narrow {}", count(fixed.len(), "variable"), cut.len()),
        );
    }
    let free: Vec<Var> = problem.free.vars().iter().copied().filter(|&var| about[var as usize].cell != NONE).collect();
    if !free.is_empty() {
        step("exists", format!("eliminate the free {}", names(&task, &free)));
    }
    let estimate = "estimate from draws: exact ones if the innovations allow, else Gibbs or importance sampling";
    match (verb, task.using()) {
        (Verb::Equivalent, _) => {
            step("compress", "merge the equal sets of each system, and compare their weights".into())
        }
        (Verb::Solve, _) => step("search", "branch with propagation; if that takes long, eliminate".into()),
        (Verb::Argmax, Some(_)) => step("search", "branch and bound".into()),
        (_, Some(method)) => step("estimate", format!("from draws, using {method}")),
        _ => match task.tree_solver() {
            Ok(solver) => exact_steps(&task, &solver, step),
            Err(Halt::Wide(reason)) if verb != Verb::Count => {
                step("cost", reason);
                if verb == Verb::Argmax {
                    step("search", "branch and bound".into())
                } else {
                    step("estimate", estimate.into())
                }
            }
            Err(halt) => steps.push(stopped(halt)),
        },
    }
    steps
}

fn exact_steps(task: &Task, solver: &Solver, mut step: impl FnMut(&'static str, String)) {
    let (verb, core, innovations) = (task.question.verb, &*solver.core, solver.innovations.each(solver.network).len());
    let fate = match verb {
        Verb::Sample if core.open().next().is_none() => {
            "and nothing else, so draws stream forward with no backward pass"
        }
        Verb::Sample => "drawn forward after the rest",
        _ => "dropped, as the query needs nothing that they bring",
    };
    step(
        "innovations",
        if innovations > 0 {
            format!("{}, {fate}", count(innovations, "innovation"))
        } else {
            "none to set aside".into()
        },
    );
    match &solver.method {
        Method::List { .. } => step("search", "list the few assignments that have weight".into()),
        Method::Chain(_) => {}
        Method::Eliminate { tree, .. } if tree.len() == 0 => {}
        Method::Eliminate { tree, cutset } => {
            if !cutset.is_empty() {
                step(
                    "cutset",
                    format!("to save memory, repeat for the {} values of {}", core.cells(cutset), names(task, cutset)),
                );
            }
            let widest =
                tree.clusters.iter().max_by(|a, b| core.cells(a).total_cmp(&core.cells(b))).unwrap_or_default();
            let (clusters, cells) = (count(tree.len(), "cluster"), phrase::number(core.cells(widest)));
            step(
                "aggregate",
                format!("a tree of {clusters}; the largest has {cells} cells, over {}", names(task, widest)),
            );
            let pass = match verb {
                Verb::Argmax => "maximise towards the root, and trace the best back",
                Verb::Sample => "sum towards the root by Rules 1 and 2, and draw away from it",
                Verb::Loglik | Verb::Count => "sum towards the root by Rules 1 and 2",
                _ => "sum towards the root by Rules 1 and 2, and pass marginals back",
            };
            step("orient", pass.into());
            let (work, bytes) =
                (phrase::digits(solver.method.work(core), 2), phrase::bytes(solver.method.bytes(task.demand().keeps)));
            step("cost", format!("about {work} operations a pass, and {bytes}"));
        }
    }
    let mut all = subsystems(task, solver);
    for Subsystem { title, given, drawn } in all.by_ref().take(MOST_LISTED) {
        let from = if given.is_empty() { String::new() } else { format!("{} -> ", names(task, &given)) };
        step("graph", format!("{from}{title} -> {}", names(task, &drawn)));
    }
    if all.next().is_some() {
        step("graph", "and so on; `into \"plan.dot\"` draws it".into());
    }
}

/// The execution graph, or the factor graph where there is no exact method.
pub fn graph(task: Outcome<Task>) -> Graph {
    let Ok(task) = task else { return Graph::default() };
    let solver = task.tree_solver().ok().filter(|solver| matches!(solver.method, Method::Eliminate { .. }));
    let (mut graph, network) = (Graph { directed: solver.is_some(), ..Graph::default() }, task.problem.random());
    let factor =
        |at: usize| Subsystem { title: statement(&task, at), given: network.scope(at).to_vec(), drawn: Vec::new() };
    let all: Vec<Subsystem> = match &solver {
        Some(solver) => subsystems(&task, solver).take(MOST_DRAWN + 1).collect(),
        None => (0..network.factors.len()).take(MOST_DRAWN + 1).map(factor).collect(),
    };
    let mut nodes = rustc_hash::FxHashMap::default();
    for Subsystem { title, given, drawn } in all.iter().take(MOST_DRAWN) {
        let own = graph.nodes.len();
        graph.nodes.push((title.clone(), Shape::Box));
        for (at, &var) in given.iter().chain(drawn).enumerate() {
            let node = *nodes.entry(var).or_insert_with(|| {
                graph.nodes.push((task.problem.compiler.name(var), Shape::Oval));
                graph.nodes.len() - 1
            });
            graph.edges.push(if at < given.len() { (node, own) } else { (own, node) });
        }
    }
    graph.nodes.extend((all.len() > MOST_DRAWN).then(|| ("and more".into(), Shape::Box)));
    graph
}
