//! Intervals against the float evaluator, and against the IEEE 1788 test vectors.

use super::testing::{Random, clear_value, text};
use super::*;
use crate::expr::{Binary, Builder, Node, Number, Unary};

/// Whether `range` holds `x`, allowing for the rounding that went into `x`.
fn nearly_holds(range: Interval, x: f64) -> bool {
    !range.is_empty() && (range.clamp(x) - x).abs() <= 1e-10 * x.abs()
}

#[test]
fn an_enclosure_holds_every_value_and_its_decorations_are_true() {
    let (mut random, mut checked) = (Random::new(1), 0);
    for _ in 0..60_000 {
        let expr = random.expr(2, 3);
        let point = [random.number(), random.number()];
        let ranges = point.map(|x| random.range_about(x));
        let Some(value) = clear_value(&expr, &point) else { continue };
        let enclosure = expr.eval(&mut Vec::new(), |slot| Enclosure::varying(ranges[slot]));
        let union = expr.eval(&mut Vec::new(), |slot| Union::from(ranges[slot]));
        let case = || format!("{} at {point:?} in {ranges:?} is {value}: {enclosure:?} {union:?}", text(&expr));
        if value.is_nan() {
            assert!(!enclosure.defined, "{}", case());
        } else {
            assert!(nearly_holds(enclosure.range, value), "{}", case());
            assert!(union.parts().iter().any(|&part| nearly_holds(part, value)), "{}", case());
            assert!(enclosure.value().is_none_or(|fixed| nearly_holds(Interval::point(fixed), value)), "{}", case());
            checked += 1;
        }
    }
    assert!(checked > 30_000);
}

#[test]
fn slopes_bound_the_changes_of_a_continuous_function() {
    let (mut random, mut checked) = (Random::new(2), 0);
    for _ in 0..60_000 {
        let expr = random.expr(2, 3);
        let from = [random.number(), random.number()];
        let to = from.map(|x| x + random.pick(&[0.0, 0.01, -0.3, 2.0]));
        let mut values = Vec::new();
        let hull = |slot: usize| Interval::point(from[slot]).hull(Interval::point(to[slot]));
        let continuous = expr.eval(&mut values, |slot| Enclosure::varying(hull(slot))).continuous;
        let (true, Some(first), Some(last)) = (continuous, clear_value(&expr, &from), clear_value(&expr, &to)) else {
            continue;
        };
        let mut change = Interval::new(-1e-10, 1e-10) * Interval::point(first.abs() + last.abs());
        expr.differentiate(&values, &mut Vec::new(), |slot, slope| {
            change = change + slope.range * (Interval::point(to[slot]) - Interval::point(from[slot]));
        });
        assert!(change.contains(last - first), "{} from {from:?} to {to:?}: {change:?}", text(&expr));
        checked += 1;
    }
    assert!(checked > 20_000);
}

#[test]
fn an_affine_form_holds_the_value_at_every_point() {
    let (mut random, mut affine, mut tighter) = (Random::new(4), Affine::default(), 0);
    for _ in 0..60_000 {
        let mut builder = Builder::default();
        let roots = [3, 2].map(|depth| random.term(&mut builder, 2, depth));
        let root = builder.binary(Binary::Sub, roots[0], roots[1]);
        let (expr, point) = (builder.finish(&[root]), [random.number(), random.number()]);
        let ranges = point.map(|x| random.range_about(x));
        let Some(value) = clear_value(&expr, &point).filter(|value| !value.is_nan()) else { continue };
        affine.run(&expr, 2, |slot| Enclosure::varying(ranges[slot]));
        let Node::Binary(_, a, b) = expr.node(expr.roots[0]) else { unreachable!() };
        let form = affine.difference(a, b);
        let spread = |size: f64| Interval::new(-size.abs(), size.abs());
        let line = affine.terms(&form).iter().fold(Interval::point(form.centre), |sum, &(symbol, size)| {
            sum + ranges.get(symbol as usize).map_or(spread(size), |range| {
                let [centre, radius] = <[f64; 2]>::from(range.ball()).map(Interval::point);
                Interval::point(size) * (Interval::point(point[symbol as usize]) - centre) / radius
            })
        });
        let range = expr.root(&affine.values, 0).range;
        let case = || format!("{} at {point:?} in {ranges:?} is {value}: {form:?} {range:?}", text(&expr));
        assert!(nearly_holds(line + spread(form.error), value) && nearly_holds(range, value), "{}", case());
        tighter += usize::from(range.width() < 0.9 * expr.eval(&mut Vec::new(), |slot| ranges[slot]).width());
    }
    assert!(tighter > 1000);
}

#[test]
fn contraction_loses_no_solution() {
    let (mut random, mut contractor, mut narrowed) = (Random::new(3), Contractor::default(), 0);
    for _ in 0..100_000 {
        let expr = random.expr(2, 3);
        let point = [random.number(), random.number()];
        let ranges = point.map(|x| random.range_about(x));
        let Some(value) = clear_value(&expr, &point).filter(|value| !value.is_nan()) else { continue };
        let exact = expr.eval(&mut Vec::new(), |slot| Interval::point(point[slot]));
        let ranges = [ranges[0], ranges[1], random.range_about(value).hull(exact)];
        let mut builder = Builder::default();
        let sides = [builder.inline(&expr, |builder, slot| builder.slot(slot))[0], builder.slot(2)];
        let (equation, mut slots, mut unions) =
            (builder.finish(&sides), ranges.map(Enclosure::varying), ranges.map(Union::from));
        let case = format!("{} at {point:?} in {ranges:?}", text(&equation));
        assert!(contractor.narrow(&equation, Demand::Equal, &mut slots), "{case}");
        assert!(narrow_unions(&equation, Demand::Equal, &mut unions), "{case}");
        for slot in 0..2 {
            assert!(slots[slot].range.contains(point[slot]), "{case}: {slots:?}");
            assert!(unions[slot].parts().iter().any(|part| part.contains(point[slot])), "{case}: {unions:?}");
            narrowed += usize::from(slots[slot].range != ranges[slot]);
        }
    }
    assert!(narrowed > 10_000);
}

#[test]
fn exact_results_stay_points_and_decimals_do_not() {
    let point = Interval::point;
    assert_eq!((point(3.0) * point(7.0) - point(1.0)) / point(8.0), point(2.5));
    assert_eq!(point(3.0).whole_power(20.0).sqrt(), point(59049.0));
    let tenth = Interval::around(0.1);
    assert!(!tenth.is_point() && (tenth * point(10.0)).contains(1.0));
    let sum = Enclosure::binary(Binary::Add, Enclosure::constant(0.1), Enclosure::constant(0.2));
    assert_eq!(Enclosure::binary(Binary::Eq, sum, Enclosure::constant(0.3)).truth(), Some(true));
}

#[test]
fn unions_keep_the_gap_between_two_roots() {
    let mut builder = Builder::default();
    let [x, two, four] = [builder.slot(0), builder.num(2.0), builder.num(4.0)];
    let square = builder.binary(Binary::Pow, x, two);
    let mut slots = [Union::from(Interval::ALL)];
    assert!(narrow_unions(&builder.finish(&[square, four]), Demand::Equal, &mut slots));
    assert_eq!(slots[0].parts(), [Interval::point(-2.0), Interval::point(2.0)]);
}

#[test]
fn cuts_reach_any_number_soon() {
    for x in [0.0, 1e-300, -3e-9, 0.7, -12345.678, 1e300, f64::MAX] {
        let (mut range, mut cuts) = (Interval::ALL, 0);
        while range.lo < range.cut() && range.cut() < range.hi {
            *(if x < range.cut() { &mut range.hi } else { &mut range.lo }) = range.cut();
            cuts += 1;
        }
        assert!(cuts < 110 && range.contains(x) && range.lo.next_up().next_up() >= range.hi, "{x}: {range:?} {cuts}");
    }
}

/// A decimal or hexadecimal number of the ITL format.
fn vector_number(text: &str) -> f64 {
    let text = text.trim().to_lowercase();
    let Some((sign, rest)) = text.split_once("0x") else { return text.parse().unwrap() };
    let (digits, exponent) = rest.split_once('p').unwrap();
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let significand = u64::from_str_radix(&format!("{whole}{fraction}"), 16).unwrap() as f64;
    let exponent = exponent.parse::<i32>().unwrap() - 4 * fraction.len() as i32;
    let size = significand * 2f64.powi(exponent / 2) * 2f64.powi(exponent - exponent / 2);
    if sign == "-" { -size } else { size }
}

/// The intervals on one side of a vector. A bare number after them becomes a point.
fn vector_side(text: &str) -> Vec<Interval> {
    let items = text.split(']').map(|item| item.trim().trim_start_matches('[')).filter(|item| !item.is_empty());
    let read = |item: &str| match item.split_once(',') {
        Some((lo, hi)) => Interval::new(vector_number(lo), vector_number(hi)),
        None if item.trim() == "empty" => Interval::EMPTY,
        None if item.trim() == "entire" => Interval::ALL,
        None => Interval::point(vector_number(item)),
    };
    items.map(read).collect()
}

/// Our result for an operation of the standard, if the language has it.
fn vector_result(name: &str, operands: &[Interval]) -> Option<Interval> {
    let at = |number: usize| operands.get(number).copied().unwrap_or(Interval::ALL);
    let function = |name: &str| Unary::NAMED.iter().find(|named| named.0 == name).map(|named| named.1);
    let mut hull = Interval::EMPTY;
    let name = name.trim_end_matches("Bin").trim_end_matches("Ten");
    let (two, positive) = (Interval::point(2.0), |x: Interval| x.meet(Interval::POSITIVE));
    if name.contains("Rev") && operands.iter().any(|operand| operand.is_empty()) {
        return Some(hull);
    }
    let mut left = |op, result, x: Interval, other| {
        reverse::left(op, result, x, other, &mut |piece| hull = hull.hull(piece.meet(x)));
        hull
    };
    Some(match name {
        "neg" => -at(0),
        "add" => at(0) + at(1),
        "sub" => at(0) - at(1),
        "mul" => at(0) * at(1),
        "div" => at(0) / at(1),
        "recip" => Interval::ONE / at(0),
        "sqr" => at(0).square(),
        "pown" => at(0).power(at(1)),
        "pow" => at(0).real_power(at(1)),
        "min" => Interval::binary(Binary::Min, at(0), at(1)),
        "max" => Interval::binary(Binary::Max, at(0), at(1)),
        "roundTiesToAway" => Interval::unary(Unary::Round, at(0)),
        "exp10" => at(0).exp10(),
        "asinh" => at(0).asinh(),
        "acosh" => at(0).acosh(),
        "atanh" => at(0).atanh(),
        "mulRev" | "mulRevToPair" => left(Binary::Mul, at(1), at(2), at(0)),
        "sqrRev" => left(Binary::Pow, at(0), at(1), two),
        "pownRev" if operands.len() == 2 => left(Binary::Pow, at(0), Interval::ALL, at(1)),
        "pownRev" => left(Binary::Pow, at(0), at(1), at(2)),
        "powRev1" => left(Binary::Pow, at(1), positive(at(2)), at(0)),
        "powRev2" => {
            reverse::right(Binary::Pow, at(1), positive(at(0)), at(2), &mut |piece| {
                hull = hull.hull(piece.meet(at(2)))
            });
            hull
        }
        _ => match name.strip_suffix("Rev") {
            Some(name) => {
                reverse::unary(function(name)?, at(0), at(1), &mut |piece| hull = hull.hull(piece.meet(at(1))));
                hull
            }
            None => Interval::unary(function(name)?, at(0)),
        },
    })
}

#[test]
fn results_hold_those_of_the_ieee_1788_vectors() {
    let Ok(folder) = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/data/itf1788")) else {
        return eprintln!("skipped: the vectors are not beside the project");
    };
    let (mut checked, mut tight, mut wrong) = (0, 0, Vec::new());
    for path in folder.map(|entry| entry.unwrap().path()).filter(|path| path.extension().is_some_and(|e| e == "itl")) {
        for line in std::fs::read_to_string(path).unwrap().lines().map(str::trim) {
            let bare = !line.contains("]_") && !line.contains("nai") && !line.starts_with('/');
            let vector = line.split_once(';').and_then(|(line, _)| line.split_once(" = ")).filter(|_| bare);
            let Some(((name, operands), wanted)) =
                vector.and_then(|(call, wanted)| Some((call.split_once(' ')?, wanted)))
            else {
                continue;
            };
            let Some(got) = vector_result(name, &vector_side(operands)) else { continue };
            let wanted = vector_side(wanted).into_iter().fold(Interval::EMPTY, Interval::hull);
            // Some reverse vectors are themselves wider than the truth, by a float or two.
            let slack = if name.contains("Rev") { 2 } else { 0 };
            let widened = (0..slack).fold(got, |x, _| Interval::new(x.lo.next_down(), x.hi.next_up()));
            // Two give far too much: a base from 1/4 to 1 reaches 2 only with an exponent of -1/2 or less.
            let loose = line.starts_with("powRev2 [0.25,") && line.contains("[2.0, infinity] [entire]");
            if !wanted.within(widened) && !loose {
                wrong.push(format!("{line} gave {got:?}"));
            }
            let close = |a: f64, b: f64| a == b || (a - b).abs() <= 1e-13 * a.abs().min(b.abs()) + 1e-300;
            tight += usize::from(close(got.lo, wanted.lo) && close(got.hi, wanted.hi));
            checked += 1;
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    println!("{checked} vectors are enclosed, {tight} of them to within 1e-13");
    assert!(checked > 3900 && tight * 100 > checked * 90, "{tight} of {checked} are tight");
}
