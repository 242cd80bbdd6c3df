//! Random models over random tables. Their answers are worked out here by name, and must come out the same however
//! the rows, the columns and the files are ordered.

use std::collections::BTreeMap;

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Dice;

use crate::common::{folder, session_in};

/// A value for each product.
type Column = Vec<f64>;

/// A header and its rows.
type Table = (Vec<String>, Vec<Vec<String>>);

struct World {
    /// `a`, `b` and `c`, each in a file of its own, and the columns `G.r0` and so on of a grid.
    columns: Vec<(String, Column)>,
    /// By product and site.
    lanes: BTreeMap<(usize, usize), [f64; 2]>,
    /// A product and a quantity.
    orders: Vec<(usize, f64)>,
    products: usize,
}

const RESOURCES: usize = 3;

/// Some labels look like numbers, and some need quotes.
fn product(at: usize) -> String {
    [format!("p{at}"), format!("No. {at}"), format!("{}", 7 + at)][if at % 5 == 4 { 2 } else { at % 2 }].clone()
}

fn small(dice: &mut Dice) -> f64 {
    f64::from(dice.random_range(1..10))
}

impl World {
    fn new(dice: &mut Dice, products: usize) -> World {
        let names = ["a", "b", "c"].map(String::from).into_iter().chain((0..RESOURCES).map(|r| format!("G.r{r}")));
        let columns = names.map(|name| (name, (0..products).map(|_| small(dice)).collect())).collect();
        let pairs: Vec<_> = (0..3 * products).map(|at| (at % products, dice.random_range(0..products))).collect();
        let lanes = pairs.into_iter().map(|pair| (pair, [small(dice), small(dice)])).collect();
        let orders = (0..2 * products).map(|_| (dice.random_range(0..products), small(dice))).collect();
        World { columns, lanes, orders, products }
    }

    /// Each file's name and text, and the statements that read them.
    fn files(&self, dice: &mut Dice) -> (Vec<(String, String)>, String) {
        let of_products = |columns: &[(String, Column)]| {
            let header = ["product"].into_iter().chain(columns.iter().map(|own| own.0.trim_start_matches("G.")));
            let row = |at| [product(at)].into_iter().chain(columns.iter().map(|own| own.1[at].to_string())).collect();
            (header.map(String::from).collect(), (0..self.products).map(row).collect())
        };
        let of_lanes = |name: &str, which: usize| {
            let rows = self.lanes.iter().map(|(&(p, s), x)| vec![product(p), format!("s{s}"), x[which].to_string()]);
            (["product", "site", name].map(String::from).to_vec(), rows.collect())
        };
        let orders = self.orders.iter().map(|&(p, qty)| vec![product(p), qty.to_string()]).collect();
        let mut tables: Vec<(Table, &str)> = vec![
            (of_products(&self.columns[3..]), "by product as G"),
            (of_lanes("u", 0), "by product, site"),
            (of_lanes("v", 1), "by product, site"),
            ((vec!["item".into(), "qty".into()], orders), ""),
        ];
        tables.extend(self.columns[..3].chunks(1).map(|column| (of_products(column), "by product")));
        tables.shuffle(dice);
        let (mut files, mut script) = (Vec::new(), String::new());
        for (at, ((header, mut rows), by)) in tables.into_iter().enumerate() {
            let mut order: Vec<usize> = (0..header.len()).collect();
            order.shuffle(dice);
            rows.shuffle(dice);
            let line = |row: &Vec<String>| order.iter().map(|&at| &*row[at]).collect::<Vec<_>>().join(",") + "\n";
            files.push((format!("{at}.csv"), [&header].into_iter().chain(&rows).map(line).collect()));
            script += &format!("data \"{at}.csv\" {by}\n");
        }
        (files, script)
    }

    fn each(&self, value: impl Fn(usize) -> f64) -> Column {
        (0..self.products).map(value).collect()
    }

    /// A random expression with an element for each product, and its value.
    fn list(&self, dice: &mut Dice, depth: usize) -> (String, Column) {
        let lanes = |p: usize| self.lanes.iter().filter(move |lane| lane.0.0 == p).map(|lane| lane.1);
        let over = ["product", "keys(b)", "keys(G, 1)", "keys(v, 1)"][dice.random_range(0..4)];
        let listed = |item: &str| format!("[{item} for p in {over}]");
        if depth == 0 {
            return match dice.random_range(0..9) {
                0 => (listed("sum(u[p] * v[p])"), self.each(|p| lanes(p).map(|x| x[0] * x[1]).sum())),
                1 => {
                    (listed("sum(v[q, s] for q, s in keys(u) if q == p)"), self.each(|p| lanes(p).map(|x| x[1]).sum()))
                }
                2 => (
                    listed("sum(u[p, s] for s in site if (p, s) in keys(v))"),
                    self.each(|p| lanes(p).map(|x| x[0]).sum()),
                ),
                3 => (
                    listed("sum(qty[i] for i in keys(qty) if item[i] == p)"),
                    self.each(|p| self.orders.iter().filter(|order| order.0 == p).map(|order| order.1).sum()),
                ),
                4 => (
                    listed("G[p, r1] + sum(G[p])"),
                    self.each(|p| self.columns[4].1[p] + self.columns[3..].iter().map(|own| own.1[p]).sum::<f64>()),
                ),
                _ => self.columns[dice.random_range(0..self.columns.len())].clone(),
            };
        }
        let [(s, x), (t, y)] = [(); 2].map(|()| {
            let below = dice.random_range(0..depth);
            self.list(dice, below)
        });
        match dice.random_range(0..7) {
            0 => (format!("({s} + {t})"), self.each(|p| x[p] + y[p])),
            1 => (format!("abs({s} - {t})"), self.each(|p| (x[p] - y[p]).abs())),
            2 => (format!("({s} * {t})"), self.each(|p| x[p] * y[p])),
            3 => (format!("(3 * ({s} >= {t}))"), self.each(|p| 3.0 * f64::from(x[p] >= y[p]))),
            4 => (format!("lerp({s}, {t}, 2)"), self.each(|p| 2.0 * y[p] - x[p])),
            5 => (format!("(if off then {s} else {t})"), y),
            _ => (format!("(({s})[{over}] - {t})"), self.each(|p| x[p] - y[p])),
        }
    }

    /// A random model with one query, and the number that answers it.
    fn question(&self, dice: &mut Dice) -> (String, f64) {
        let [(s, x), (t, y)] = [(); 2].map(|()| self.list(dice, 2));
        let (dot, one) = (x.iter().zip(&y).map(|(x, y)| x * y).sum(), dice.random_range(0..self.products));
        let label = product(one);
        match dice.random_range(0..11) {
            0 => (format!("solve sum({s} * {t})"), dot),
            1 => (format!("z[keys(c)] = {s}; solve dot({t}, z)"), dot),
            2 => (format!("input z[product] = 0; w = sum(z * {t}); solve w with z = {s}"), dot),
            3 => (format!("input z[keys(a)] = 0; set z = {s}; solve z[\"{label}\"]"), x[one]),
            4 => (format!("input z = {s}; for p in keys(b) {{ w[p] = z[p] }}; solve sum(w * {t})"), dot),
            5 => {
                (format!("const z = {s}; input k in product = \"p0\"; w = z[k]; solve w with k = \"{label}\""), x[one])
            }
            6 => (format!("solve sum(qty * ({s})[item])"), self.orders.iter().map(|&(p, qty)| qty * x[p]).sum()),
            7 => (
                format!("var z[product] in [0, inf]; relation z <= abs({s}); maximize sum({t} * z)"),
                x.iter().zip(&y).map(|(x, y)| x.abs() * y.max(0.0)).sum(),
            ),
            9 => (
                format!("z = a * {s}; w = z - b * {t}; solve w[\"{label}\"]"),
                self.columns[0].1[one] * x[one] - self.columns[1].1[one] * y[one],
            ),
            8 => (
                format!("z[keys(v)] = u * {s}; solve sum(v * z)"),
                self.lanes.iter().map(|(&(p, _), [u, v])| u * v * x[p]).sum(),
            ),
            _ => (format!("z[product] = {s}; var k in keys(c); maximize z[k]"), x.into_iter().fold(f64::MIN, f64::max)),
        }
    }
}

#[test]
fn no_answer_depends_on_the_order_of_rows_or_columns() {
    for seed in 0..120 {
        let mut dice = Dice::seed_from_u64(seed);
        // Long tables are indexed where short ones are searched.
        let products = if seed % 12 == 0 { 70 } else { dice.random_range(2..8) };
        let world = World::new(&mut dice, products);
        let (model, expected) = world.question(&mut dice);
        for _ in 0..3 {
            let (files, reading) = world.files(&mut dice);
            let files = folder(&files.iter().map(|(name, text)| (&**name, text.as_bytes())).collect::<Vec<_>>());
            let answers = session_in(files.path()).run(&format!("{reading}input off = false\n{model}"));
            let answer = answers.unwrap_or_else(|error| panic!("seed {seed}: {}", error.report())).remove(0);
            let got = answer.rows().next().and_then(|row| row[0].as_number()).unwrap_or(f64::NAN);
            assert!((got - expected).abs() <= 1e-7 * (1.0 + expected.abs()), "seed {seed}: {model}\n{got} {expected}");
        }
    }
}
