//! Describes and draws a schedule for `explain`.

use rustc_hash::FxHashMap;

use super::forward::Space;
use super::local::smooth::Smooth;
use super::optimum::is_smooth_first;
use super::programme::{Draft, Linearized};
use super::scope::Scope;
use crate::answer::{self, Graph, Shape};
use crate::base::budget::Stop;
use crate::base::phrase::{self, count};
use crate::mcse::schedule::{Method, Schedule, Step};
use crate::mcse::system::{Sense, System};
use crate::mcse::wording;
use crate::model::{Cell, Question, Role};

/// A schedule with more steps than this is summed up.
pub const MOST_LISTED: usize = 12;
/// With more steps than this, those of one kind and template share a box.
const MOST_DRAWN: usize = 60;

pub fn line(name: &'static str, detail: impl Into<String>) -> answer::Step {
    answer::Step::new(name, detail.into())
}

/// Says of each method but the first that it runs only if those before have proved nothing.
pub fn in_turn(mut methods: Vec<answer::Step>) -> Vec<answer::Step> {
    methods.iter_mut().skip(1).for_each(|method| method.detail.insert_str(0, "failing a proof, "));
    methods
}

/// The programme that a run would make, if any. Values that only a run gives, such as those of `base`, count as 1.
pub fn linearized(draft: Draft) -> Result<Option<Linearized>, Stop> {
    let values: Vec<f64> = draft.values.iter().map(|&x| if x.is_nan() { 1.0 } else { x }).collect();
    Draft { values: &values, ..draft }.linearize(&draft.scope.rows)
}

/// The step of the interior-point method, if the model is smooth and that method comes before a search.
pub fn smooth(space: &Space, scope: &Scope, question: &Question) -> Result<Option<answer::Step>, Stop> {
    let Some(item) = question.outputs.first().filter(|_| is_smooth_first(space, scope)) else { return Ok(None) };
    let values: Vec<f64> = space.start.iter().map(|&x| if x.is_nan() { 1.0 } else { x }).collect();
    let smooth = Smooth::new(space.simulator.system, scope, &scope.rows, &values, Some((item.formula(), 1.0)))?;
    Ok(smooth.map(|_| line("interior", "follow an interior-point method, and prove its optimum if it is convex")))
}

pub fn rewriting(system: System) -> answer::Step {
    let mut templates: Vec<u32> = system.source.instances.iter().map(|instance| instance.template).collect();
    templates.sort_unstable();
    templates.dedup();
    let what = if system.source.rewrite { "fold, and look for linear and closed forms" } else { "fold only" };
    line("rewrite", format!("{} for {}: {what}", count(templates.len(), "template"), count(system.rows().len(), "row")))
}

/// The matching, and then the steps.
pub fn schedule(system: System, schedule: &Schedule) -> Vec<answer::Step> {
    let steps = schedule.all();
    let open = schedule.downstream(system, &schedule.free, |_| false);
    let size = |step: u32| if schedule.check_at(step).is_some() { 0 } else { schedule.rows_of(step).len() };
    let matched: usize = (0..schedule.steps.len() as u32).map(size).sum();
    let constrained = matched - open.steps.iter().map(|&step| size(step)).sum::<usize>();
    let equations = system.rows().filter(|&row| system.form(row).sense == Sense::Equal).count();
    let mut detail = format!(
        "{matched} of {} matched, {constrained} in the maximum constrained subset",
        count(equations, "equation")
    );
    if !schedule.free.is_empty() {
        detail += &format!("; {} left free", wording::names(system.model, &schedule.free));
    }
    let mut lines = vec![line("mcse", detail)];
    if steps.len() <= MOST_LISTED {
        lines.extend(steps.iter().map(|&step| line(kind(schedule, step), text(system, schedule, step))));
        return lines;
    }
    for name in ["choose", "assign", "closed form", "linear", "newton", "check"] {
        let own: Vec<u32> = steps.iter().copied().filter(|&step| kind(schedule, step) == name).collect();
        let Some(&largest) = own.iter().rev().max_by_key(|&&step| size(step)) else { continue };
        let example = match schedule.cells_of(system, largest) {
            cells @ [first, _, ..] => {
                format!("the largest with {} unknowns, {} among them", cells.len(), system.model.name(*first))
            }
            _ => format!("such as {}", text(system, schedule, largest)),
        };
        lines.push(line(name, format!("{}, {example}", count(own.len(), "step"))));
    }
    lines
}

/// A box for each step, and an arrow from each value to the steps that read it.
pub fn graph(system: System, schedule: &Schedule) -> Graph {
    let (model, is_folded) = (system.model, schedule.steps.len() > MOST_DRAWN);
    let mut graph = Graph { directed: true, ..Graph::default() };
    let (mut boxes, mut node_of) = (FxHashMap::default(), FxHashMap::<Cell, usize>::default());
    for step in schedule.all() {
        let (name, rows) = (kind(schedule, step), schedule.rows_of(step));
        let key = rows.first().filter(|_| is_folded).map_or(step, |&row| system.instance(row).template);
        let (node, times) = boxes.entry((name, key)).or_insert_with(|| {
            graph.nodes.push((format!("{name}\n{}", text(system, schedule, step)), Shape::Box));
            (graph.nodes.len() - 1, 0)
        });
        *times += 1;
        node_of.extend(schedule.cells_of(system, step).iter().map(|&cell| (cell, *node)));
        for &cell in rows.iter().flat_map(|&row| system.cells(row)) {
            let is_drawn = model.is_unknown(cell) || (model.role(cell) == Role::Input && !is_folded);
            if is_drawn && !node_of.contains_key(&cell) {
                node_of.insert(cell, graph.nodes.len());
                graph.nodes.push((model.name(cell), Shape::Oval));
            }
            graph.edges.extend(node_of.get(&cell).filter(|&from| from != node).map(|&from| (from, *node)));
        }
    }
    for (node, times) in boxes.into_values().filter(|&(_, times)| times > 1) {
        graph.nodes[node].0 += &format!("\nand {} more like it", times - 1);
    }
    graph.edges.sort_unstable();
    graph.edges.dedup();
    graph
}

fn kind(schedule: &Schedule, step: u32) -> &'static str {
    match schedule.steps[step as usize] {
        Step::Assign(_) => "assign",
        Step::Choose(_) => "choose",
        Step::Check(_) => "check",
        Step::Block(number) => match schedule.block(number).method {
            Method::Linear => "linear",
            Method::Closed(_) => "closed form",
            Method::Newton => "newton",
        },
    }
}

fn text(system: System, schedule: &Schedule, step: u32) -> String {
    let (model, cells) = (system.model, schedule.cells_of(system, step));
    let names = phrase::list(cells.iter().map(|&cell| model.name(cell)));
    match (schedule.rows_of(step), schedule.block_at(step).map(|block| block.method)) {
        (&[row], Some(Method::Closed(formula))) => {
            format!("{names} = {}", formula.text(formula.roots[0], &|slot| model.name(system.cells(row)[slot])))
        }
        ([], _) => format!("{names} in {}", model.domain_text(model.domain_id(cells[0]))),
        (&[row], None) => system.describe(row),
        (&[row], _) => format!("{names} from {}", system.describe(row)),
        (rows, _) => format!("{names} from {}", count(rows.len(), "equation")),
    }
}
