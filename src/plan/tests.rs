use super::method::Cost;
use super::{Plan, plan};
use crate::answer::Guarantee;
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::lower::testing::{question, unknowns};
use crate::model::{Cell, Question};

/// The plan in one line, with the unknowns that each engine is given. Checks are only counted.
fn outline(script: &str, rewrite: bool) -> String {
    fn text<'a>(plan: &Plan, of: &impl Fn(usize) -> &'a Question) -> String {
        let all = |plans: &[Plan]| plans.iter().map(|plan| text(plan, of)).collect::<Vec<_>>().join(", ");
        let names = |part: usize| unknowns(&of(part).model, 0..of(part).model.roles.len() as Cell);
        match plan {
            &Plan::Run(method, part) => format!("{method:?}[{}]", names(part)),
            Plan::FirstProved(plans) => format!("try({})", all(plans)),
            Plan::Rewritten(how, then) => format!("{}({})", how.split(' ').next().unwrap(), text(then, of)),
            Plan::Require { checks, then } => format!("slice({}, {})", text(then, of), checks.len()),
            Plan::Product(.., plans) => format!("product({})", all(plans)),
            Plan::Then(first, next) => format!("then({}, {})", text(first, of), names(*next)),
        }
    }
    let (whole, settings) = (question(script), Settings { rewrite, ..Settings::default() });
    let planned = plan(&whole, &settings, &Budget::start(&Default::default())).unwrap();
    text(&planned.plan, &|part| planned.parts[part].as_ref().unwrap_or(&whole))
}

const CHAINS: &str = "state a, b in bool = true; event e rate 1 do a := not a; event f rate 2 do b := not b";

#[test]
fn each_rule_makes_its_plan_and_only_the_needed_ones_survive_no_rewrite() {
    let cases = [
        ("x = 1; solve x", "Equations[x]", None),
        ("var a, b in bool; relation a or b; solve", "try(Factors[a b], Equations[a b])", None),
        ("c ~ bernoulli(0.5); z ~ normal(c, 1); prob c", "leave(Factors[c])", None),
        ("x = 1; var f; f^2 = 2; solve x", "slice(Equations[x], 1)", Some("Equations[f x]")),
        ("z ~ normal(0, 1); m ~ {1: 1, 2: 1}; mean m given m + z = 2", "solve(Factors[m z])", None),
        ("input p = 0; x ~ normal(p, 1); mean base(x) with p = 1", "add(Gaussian[x x x])", None),
        (
            "a ~ uniform(1..3); n = a + 1; k ~ binomial(n, 0.5); mean k",
            "bound(Factors[a k n])",
            Some("Sampling[a k n]"),
        ),
        (
            "k ~ bernoulli(0.5); t ~ bernoulli(0.1 + k / 2); z ~ normal(k, 1); mean z given t",
            "then(Factors[k t], z)",
            Some("Posterior[k t z]"),
        ),
    ];
    for (script, best, plain) in cases {
        assert_eq!([outline(script, true), outline(script, false)], [best, plain.unwrap_or(best)], "{script}");
    }
}

#[test]
fn extraction_takes_the_stronger_guarantee_and_then_the_less_work() {
    let cost = |guarantee, work| Cost { guarantee, work };
    assert!(cost(Guarantee::Exact, 1e30) < cost(Guarantee::Estimate, 1.0));
    // Two small chains cost less together than apart, but twelve do not.
    assert_eq!(outline(&format!("{CHAINS}; prob a and b at 1"), true), "Dynamics[a b time]");
    let twelve = "for i in 1..12 { state s[i] in bool = true; event e[i] rate i do s[i] := not s[i] }";
    assert!(outline(&format!("{twelve}; prob all(s) at 1"), true).starts_with("product(Dynamics[s[1] time], "));
    // A comparison between parts is no product, whatever that would save.
    assert!(outline(&format!("{twelve}; prob sum(s) > 3 at 1"), true).starts_with("Dynamics"));
}
