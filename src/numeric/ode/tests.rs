use super::*;
use crate::base::budget::Limits;

/// The integrator after a run, and how many times it asked for derivatives.
fn run<const N: usize>(start: &[[f64; N]], until: [f64; N], mut field: impl Field<N>) -> (Integrator<N>, usize) {
    let (mut flow, mut calls) = (Integrator::new(start.len(), 1e-10, 1e-16), 0);
    flow.state_mut().copy_from_slice(start);
    let mut counted = |time: &[f64; N], state: &[[f64; N]], slope: &mut [[f64; N]]| {
        calls += 1;
        field(time, state, slope)
    };
    flow.advance(&mut counted, &until, &Budget::start(&Limits::default())).unwrap();
    (flow, calls)
}

/// Its solution from 0 is the sine.
fn pulled<const N: usize>(pull: [f64; N]) -> impl Field<N> {
    move |time: &[f64; N], y: &[[f64; N]], slope: &mut [[f64; N]]| {
        slope[0] = from_fn(|lane| pull[lane] * (time[lane].sin() - y[0][lane]) + time[lane].cos())
    }
}

#[test]
fn a_lane_gives_what_it_would_alone_whether_stiff_or_not() {
    let (pulls, until) = ([0.5, 1e3, 1e7, 3.0], [10.0, 7.0, 20.0, 0.0]);
    let (together, calls) = run(&[[0.0; 4]], until, pulled(pulls));
    assert!(calls < 100_000, "{calls}");
    for lane in 0..4 {
        let alone = run(&[[0.0]], [until[lane]], pulled([pulls[lane]])).0;
        assert_eq!(together.state()[0][lane], alone.state()[0][0]);
        assert!((alone.state()[0][0] - until[lane].sin()).abs() < 1e-8);
    }
}

#[test]
fn van_der_pols_oscillator_matches_the_published_value() {
    let (flow, calls) = run(&[[2.0], [0.0]], [2.0], |_: &[f64; 1], y: &[[f64; 1]], slope: &mut [[f64; 1]]| {
        (slope[0], slope[1]) = (y[1], [((1.0 - y[0][0] * y[0][0]) * y[1][0] - y[0][0]) * 1e6])
    });
    assert!((flow.state()[0][0] - 1.706_167_732_170_483).abs() < 1e-8, "{:?}", flow.state());
    assert!(calls < 200_000, "{calls}");
}

#[test]
fn the_path_through_a_step_is_accurate() {
    for pull in [1.0, 1e3] {
        let (mut flow, budget) = (Integrator::<1>::new(1, 1e-10, 1e-12), Budget::start(&Limits::default()));
        while let start @ ..3.0 = flow.time()[0] {
            if flow.step(&mut pulled([pull]), &[3.0], &budget).unwrap() == [true] {
                let inside = flow.path(0, 0).iter().rev().fold(0.0, |sum, term| 0.3 * sum + term);
                assert!((inside - (0.7 * start + 0.3 * flow.time()[0]).sin()).abs() < 1e-8);
            }
        }
    }
}

#[test]
fn a_pole_stalls_and_an_undefined_slope_is_named() {
    let (flow, _) = run(&[[1.0; 2]; 2], [2.0; 2], |time: &[f64; 2], y: &[[f64; 2]], slope: &mut [[f64; 2]]| {
        (slope[0], slope[1]) = ([y[0][0] * y[0][0], 1.0], [0.0, (1.5 - time[1]).sqrt()])
    });
    assert_eq!([flow.fault(0), flow.fault(1)], [Some(Fault::Stalled), Some(Fault::Undefined(1))]);
    assert!((flow.time()[0] - 1.0).abs() < 1e-8 && (flow.time()[1] - 1.5).abs() < 1e-8);
}
