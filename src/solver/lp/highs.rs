//! HiGHS, where it is built in. good_lp makes its model, and a callback lets the budget stop it.

use std::ffi::{c_char, c_int, c_void};

use highs_sys::{HighsCallbackDataIn, HighsCallbackDataOut};

use super::solver::{Lp, Solved};
use crate::base::budget::Budget;

/// The entries of all the nodes that one search may solve.
const WORK: usize = 400_000_000;
/// How far a row or a whole number may be missed. HiGHS's own default would move a value in its seventh digit.
const FEASIBILITY: f64 = 1e-8;

/// Is told the best value and the bound, and says whether to stop.
type Watcher<'a> = &'a mut dyn FnMut(Option<[f64; 2]>) -> bool;

/// How a search ended.
pub struct Searched {
    pub point: Option<Vec<f64>>,
    /// It is minus infinity where HiGHS finds no solution, since only a certificate shows that there is none.
    pub bound: f64,
    pub is_cut_short: bool,
}

unsafe extern "C" fn callback(
    kind: c_int,
    _: *const c_char,
    state: *const HighsCallbackDataOut,
    reply: *mut HighsCallbackDataIn,
    watcher: *mut c_void,
) {
    // SAFETY: HiGHS passes its own two structures, and the watcher that `run` gave it, on the thread that called it.
    let (state, reply, watcher) = unsafe { (state.as_ref(), reply.as_mut(), &mut *watcher.cast::<Watcher>()) };
    let state = state.filter(|_| kind == highs_sys::kHighsCallbackMipInterrupt);
    let stops = watcher(state.map(|state| [state.mip_primal_bound, state.mip_dual_bound]));
    reply.into_iter().for_each(|reply| reply.user_interrupt = stops.into());
}

/// The point, the multipliers and the rest.
fn run(lp: &Lp, wholes: &[bool], gap: f64, mut watcher: Watcher) -> Option<(Vec<f64>, Searched)> {
    let mut model = lp.model(good_lp::highs, wholes).0.try_into_inner().ok()?;
    // One thread, and a limit that is a count, make an answer repeat.
    model.try_set_option("threads", 1).ok()?;
    model.try_set_option("mip_max_nodes", (WORK / lp.entries().max(1)).max(1000) as i32).ok()?;
    for (option, value) in [("mip_rel_gap", gap), ("mip_abs_gap", 0.0), ("mip_feasibility_tolerance", FEASIBILITY)] {
        model.try_set_option(option, value).ok()?;
    }
    // SAFETY: the model is alive, and calls back only while it is solved, which the watcher outlives.
    unsafe {
        highs_sys::Highs_setCallback(model.as_mut_ptr(), Some(callback), (&raw mut watcher).cast());
        highs_sys::Highs_startCallback(model.as_mut_ptr(), highs_sys::kHighsCallbackSimplexInterrupt);
        highs_sys::Highs_startCallback(model.as_mut_ptr(), highs_sys::kHighsCallbackMipInterrupt);
    }
    let solved = model.try_solve().ok()?;
    // SAFETY: the model is alive.
    let status = unsafe { highs_sys::Highs_getModelStatus(solved.as_ptr()) };
    let is_cut_short =
        matches!(status, highs_sys::MODEL_STATUS_REACHED_SOLUTION_LIMIT | highs_sys::MODEL_STATUS_REACHED_INTERRUPT);
    let is_bounded = is_cut_short || status == highs_sys::MODEL_STATUS_OPTIMAL;
    let bound = solved.double_info_value(c"mip_dual_bound").ok().filter(|bound| is_bounded && bound.is_finite());
    let has_point = solved.int_info_value(c"primal_solution_status") == Ok(highs_sys::SOLUTION_STATUS_FEASIBLE.into());
    let solution = solved.get_solution();
    let point = (is_bounded && has_point).then(|| solution.columns().to_vec());
    let multipliers = solution.dual_rows().iter().map(|dual| -dual).collect();
    Some((multipliers, Searched { point, bound: bound.unwrap_or(f64::NEG_INFINITY), is_cut_short }))
}

/// An optimal vertex.
pub fn solve(lp: &Lp, budget: &Budget) -> Option<Solved> {
    let (multipliers, searched) = run(lp, &[], 0.0, &mut |_| budget.check().is_err())?;
    Some(Solved { point: searched.point.filter(|_| !searched.is_cut_short)?, multipliers, basis: None })
}

/// Searches until the gap is this share of the value, or a limit comes. `report` gets the best value and the bound.
pub fn search(lp: &Lp, wholes: &[bool], gap: f64, budget: &Budget, report: impl Fn([f64; 2])) -> Option<Searched> {
    let watcher = &mut |standing: Option<[f64; 2]>| {
        standing.into_iter().for_each(&report);
        budget.check().is_err()
    };
    run(lp, wholes, gap, watcher).map(|own| own.1)
}
