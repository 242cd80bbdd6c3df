use super::{Cell, Components, Model};
use crate::lower::testing::{question, unknowns};

fn cell(model: &Model, name: &str) -> Cell {
    model.named().find(|&cell| model.name(cell) == name).unwrap()
}

#[test]
fn walks_follow_definitions_each_way_and_end_in_a_loop() {
    let model = question("input p = 1; a = p + 1; b = a + c; c = b / 2; d = 2 * c; e = p; solve").model;
    let givers = model.givers();
    let giver = |cell: Cell| givers[cell as usize].map(|at| model.instances[at as usize]);
    let up = |name| unknowns(&model, model.upstream(vec![cell(&model, name)], giver));
    let down = |name| unknowns(&model, model.downstream(vec![cell(&model, name)], |own| model.defined_by(own)));
    assert_eq!([up("a"), up("b"), up("d")], ["a", "a b c", "a b c d"]);
    assert_eq!([down("p"), down("c"), down("d")], ["a b c d e", "b c d", "d"]);
}

#[test]
fn inputs_and_time_join_no_components() {
    let script = "input p = 1; state s = p; s' = time; a = p * time; var u, v; u + v = p
        unknown g(x in [0, 1]) in [0, 1] increasing; m = g(0.2); n = g(0.7); solve a at 1";
    let model = question(script).model;
    let components = Components::new(&model);
    let beside = |name| {
        let own = components.of(cell(&model, name));
        unknowns(&model, model.named().filter(|&other| components.of(other) == own))
    };
    assert_eq!(["s", "a", "u", "m"].map(beside), ["s", "a", "u v", "m n"]);
}

#[test]
fn only_a_draw_that_is_not_observed_needs_sampling() {
    let needs =
        |given| question(&format!("k ~ bernoulli(0.5); x ~ normal(k, 1); prob k {given}")).model.needs_sampling();
    assert_eq!(["", "given x > 1", "given x = 1"].map(needs), [true, true, false]);
}
