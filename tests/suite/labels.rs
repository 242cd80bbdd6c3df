//! Labels and keyed tables: what pairs with what, and what is refused.

use suppose::{Answer, Session};

use crate::common::{cells, folder, session_in};

const FILES: [(&str, &[u8]); 12] = [
    ("paid.csv", b"paid,amount\n2024-03-05,1\n2024-01-20,10\n2024-02-11,100\n"),
    ("products.csv", b"product,profit\nChair,45\nTable,80\nDesk,60\nTotal,185\n"),
    ("stock.csv", b"product,stock\nDesk,7\nTable,1\nChair,3\n"),
    ("orders.csv", b"item,qty\nTable,1\nChair,100\nTable,2\n"),
    ("strays.csv", b"thing,amount\nTable,1\nSofa,100\nDesk,2\n"),
    ("recipe.csv", b",wood,labour\nTable,20,15\nChair,5,10\nDesk,12,9\n"),
    ("limits.csv", b"resource,available\nlabour,450\nwood,400\n"),
    ("lanes.csv", b"plant,market,cost\nHull,Ely,2\nLeeds,York,1\nLeeds,Bath,4\nHull,York,3\n"),
    ("tolls.csv", b"plant,market,toll\nLeeds,Bath,10\nHull,York,100\nLeeds,York,1000\nHull,Ely,10000\n"),
    ("sales.csv", b"month,sales\n2024-03,30\n2024-04,40\n2024-05,50\n"),
    ("spend.csv", b"month,spend\n2024-01,1\n2024-02,2\n2024-03,3\n2024-04,4\n2024-05,5\n"),
    ("years.csv", b"region,2021,2020\nNorth,5,4\nSouth,7,6\n"),
];

const SHOP: &str = "data \"products.csv\" by product; data \"stock.csv\" by product; data \"orders.csv\"\n";
const LANES: &str = "data \"lanes.csv\" by plant, market; data \"tolls.csv\" by 1, 2\n";
const MONTHS: &str = "data \"sales.csv\" by month; data \"spend.csv\" by month\n";

fn run(script: &str) -> Result<Answer, suppose::Error> {
    let files = folder(&FILES);
    Ok(session_in(files.path()).run(script)?.pop().unwrap())
}

/// Each line is a script, and after `=>` its last answer's first row, or after `=!` some words of its error.
fn check(tables: &str, lines: &str) {
    let wrong = lines.lines().filter_map(|line| {
        let (script, expected) = line.split_once(" => ").or(line.split_once(" =! ")).unwrap();
        let got = run(&format!("{tables}{script}")).map(|answer| cells(&answer)).map_err(|error| error.report());
        let is_right = match &got {
            Ok(row) => line.contains(" => ") && row == expected,
            Err(report) => line.contains(" =! ") && report.contains(expected),
        };
        (!is_right).then(|| format!("{}\n{}\n", line.trim(), got.unwrap_or_else(|report| report)))
    });
    let wrong: String = wrong.collect();
    assert!(wrong.is_empty(), "{wrong}");
}

#[test]
fn every_operation_pairs_by_label() {
    check(
        SHOP,
        r#"solve profit * stock => 135 80 420
        solve stock * profit => 420 80 135
        solve sum((2 * profit + 1) * -stock), dot(profit, stock) => -1281 635
        solve (profit * stock)[Desk], (stock / 2)["Chair"], all(profit > 9 * stock) => 420 1.5 false
        solve clamp(profit, 10 * stock, 75) => 45 75 70
        solve if true then stock else profit => 7 1 3
        input up = false; solve if up then profit else stock => 3 1 7
        fn worth(a, b) = sum(a * b); solve worth(stock, profit) => 635
        solve sum([profit[p] for p in keys(profit)] * stock) => 635
        const twice = 2 * stock; solve sum(twice * profit), twice[Table] => 1270 2
        input held = stock; solve sum(held * profit) with held[Table] = 0 => 555
        input held[{Table, Desk, Chair}] = stock; solve held => 1 7 3
        input held[{Table, Desk, Chair}] = [1, 2, 3]; solve held * [1, 10, 100], sum(held * stock) => 1 20 300 24
        worth[product] = stock * profit; solve worth => 135 80 420
        solve stock with stock = profit => 60 80 45
        solve stock with stock[{Chair, Table, Desk}] = profit => 60 80 45
        set profit = stock + 1; solve profit => 4 2 8
        y = sum(profit * stock); solve y - base(y) with stock = stock + profit / profit => 185
        input g[product] = 0; goal g = stock via g => 3 3 3 1 1 1 7 7 7
        var x[product] in [stock, 2 * profit]; minimize x[Chair] + x[Desk] - x[Table] show 1 => -150 1
        state n[product] = stock; n' = 0 * stock + profit; solve n at 1 => 48 81 67
        best ~ categorical(stock); y = 11 * profit[best]; mean y => y 635 635 635
        solve profit["Chair".."Table"] - stock["Desk".."Table"] => 38 79
        solve profit * stock[{Chair, Table}] =! one side has 3
        var x[{Chair, Table}]; relation x <= stock =! `stock` has the label "Desk", and `x` does not
        var x[{Chair, Table}]; relation x = stock[keys(x)]; solve x => 3 1"#,
    );
}

#[test]
fn an_equation_over_whole_families_defines_one() {
    check(
        SHOP,
        r#"tax = rate * abs(worth); worth = profit * stock; input rate = 10%; solve tax[Desk], sum(worth) => 42 635
        bill = qty * profit[item]; is_big = bill > 100; solve bill, is_big => 80 4500 160 false true true
        share = stock / whole; whole = sum(stock * share); var whole in [0, inf]; solve whole^2 => 59
        var left in [0, inf]; left = stock - n; var n; maximize n => 1 6 0 2 1
        for p in keys(worth) { y[p] = worth[p] }; worth = stock * profit; solve y with worth[Desk] = 1 => 1 80 135
        input x[0..1] = [1, 2]; y = 2 * x; solve y[0] => 2
        const top = [p for p in product if profit[p] > 50]; solve product in top => false true true"#,
    );
}

#[test]
fn a_label_is_never_a_number() {
    check(
        SHOP,
        r#"input pick = "Table"; solve pick, stock[pick], profit[pick] with pick = "Desk" => Desk 7 60
        for p in keys(stock) { name[p] = p }; solve name => Desk Table Chair
        solve keys(stock), len(keys(stock)), keys(stock)[1] => Desk Table Chair 3 Desk
        solve sum(profit[p] for p in keys(stock) if p != "Desk"), sum(p == Chair for p in product) => 125 1
        solve 2 * "Table" =! a number is needed
        solve sum(product) =! a number is needed
        for p in product { y[p] = 2 * p } =! a number is needed
        solve sum(p > 1 for p in product) =! cannot be matched
        input pick = "Table"; solve profit + pick =! a number is needed
        solve qty["Table"] =! by item
        solve sum(qty[p] for p in product) =! `qty` is numbered
        input a = [1, 2, 3]; input pick = "Table"; solve a[pick] =! `a` is numbered
        input a = [1, 2, 3]; solve a[item[1]] =! `a` is numbered
        var s in {low, mid, high}; const a = [1, 2, 3]; s = mid; solve a[s], a[high] => 2 3
        solve profit[qty[1]] =! indexed by labels"#,
    );
}

#[test]
fn a_label_that_varies_finds_its_element() {
    check(
        SHOP,
        r#"input pick in product = Chair; y = stock[pick]; goal y = 7 via pick => Desk Desk Desk
        input pick in product = Chair; y = profit[pick] * stock[pick]; maximize y via pick => 420 Desk
        input pick = "Chair"; y = stock[pick]; goal y = 1 via pick => Table Table Table
        var pick in product; minimize stock[pick] show pick => 1 Table
        pick ~ uniform(product); y = 3 * profit[pick]; mean y => y 185 185 185
        input pick = "Chair"; y = stock[pick]; solve y with pick = "Tabel" =! did you mean `Table`
        input pick in {Chair, Sofa} = Chair; y = stock[pick]; sweep pick in {Chair, Sofa}: solve y =! "Sofa"
        input pick in {Chair, Sofa} = Sofa; solve if pick == Sofa then 0 else stock[pick] => 0
        pick ~ uniform({Chair, Sofa}); mean stock[pick] =! "Sofa"
        input Chair = "Table"; solve stock[Chair], stock["Chair"] => 1 3"#,
    );
    let swept = run(&format!("{SHOP}input pick = \"Chair\"; sweep pick in item: solve stock[pick]")).unwrap();
    let rows: Vec<String> = swept.rows().map(|row| format!("{} {}", row[0], row[1])).collect();
    assert_eq!((swept.columns().join(" "), rows.join(", ")), ("pick stock[pick]".into(), "Table 1, Chair 3".into()));
}

#[test]
fn a_join_goes_by_label_and_misses_nothing() {
    check(
        &format!("{SHOP}data \"strays.csv\"\n"),
        r#"solve sum(qty * profit[item]), sum(qty[i] for i in keys(qty) if item[i] == Table) => 4740 3
        y = sum(qty * profit[item]); solve y with item[2] = "Table" => 8240
        y = sum(qty * profit[item]); solve y with item[2] = "Desk" => 6240
        y = sum(qty * profit[item]); goal y = 4840 via profit[Chair] => 46 46 46
        for p in product { sold[p] = sum(qty * (item == p)) }; solve sold => 100 3 0
        solve sum(amount * profit[thing]) =! `profit` has no label "Sofa"
        for i in 1..3 { y[i] = profit[thing[i]] } =! `profit` has no label "Sofa"
        solve sum(amount[i] * profit[thing[i]] for i in 1..3 if thing[i] in keys(profit)) => 200
        solve sum(amount[i] * profit[thing[i]] for i in 1..3 if thing[i] != "Sofa") => 200
        solve thing in product => true false true
        solve sum(profit), profit["Total"], profit[Total], len(profit) => 185 185 185 3"#,
    );
}

#[test]
fn only_the_pairs_of_a_long_table_exist() {
    check(
        LANES,
        r#"solve sum(cost * toll), len(keys(cost)), sum(cost[Leeds]), plant, keys(cost, 2) => 21340 4 5 Hull Leeds Ely York Bath
        solve ("Hull", "Bath") in keys(cost), (Hull, York) in keys(cost), ("Hull", "Mars") in keys(cost) => false true false
        solve sum(toll[k] for k in keys(cost)), sum(cost * toll[keys(cost)]), keys(cost[Hull]) => 11110 21340 Ely York
        for (p, m) in keys(toll) if cost[p, m] > 2 { y[p, m] = toll[p, m] }; solve y => 10 100
        const dear = [(p, m) for p, m in keys(cost) if m != "York"]; input y[dear] = 1; solve sum(y * toll[keys(y)]) => 10010
        input both = cost * toll; solve both[Leeds, Bath] => 40
        solve cost with cost = toll => 10000 100 1000 10
        solve cost[Leeds] with cost[Leeds] = toll[Leeds] => 1000 10
        var p in plant; minimize cost[p, York] show p => 1 Leeds
        p ~ uniform(plant); m ~ categorical(cost[p]); y = m == York; prob y => y 0.4 0.4 0.4
        input fee[plant] = 1; dear = 2 * cost; all_in = fee + dear; solve all_in[Hull, York] => 7
        input fee[plant] = 1; y[plant] = cost =! one value cannot equal
        data "tolls.csv" as O; bill = O.toll * cost[O.plant, O.market]; solve bill => 40 300 1000 20000
        data "tolls.csv" as O; solve cost[O.plant[1..2], O.market[1..2]] => 4 3
        input d[plant, plant] = 1; solve sum(d[plant, plant]) => 4
        solve cost[Hull, Bath] =! `cost[Hull, Bath]` does not exist
        var x[plant, market]; relation x <= cost =! has the label"#,
    );
}

#[test]
fn a_shared_key_comes_from_the_table_that_has_no_other() {
    let files = folder(&[("a.csv", b"p,m,cost\nx,u,1\n"), ("b.csv", b"m,demand\nu,1\nv,2\n")]);
    let answers = session_in(files.path()).run("data \"a.csv\" by p, m; data \"b.csv\" by m; solve m").unwrap();
    assert_eq!(cells(&answers[0]), "u v");
}

#[test]
fn a_named_table_is_a_grid_of_its_own_columns() {
    check(
        "data \"recipe.csv\" by 1 as R; data \"limits.csv\" by 1; data \"years.csv\" by region as Y\n",
        r#"solve R[Chair, labour], R.wood[Desk], R[Table], sum(R), len(R) => 10 12 20 15 71 3
        solve sum(R[Chair] / available) * 3600, dot(R, available)[Chair] => 125 6500
        solve sum(R[keys(R, 1), wood]) with R.wood[Chair] = 0 => 32
        solve R.labour with R[Desk, labour] = 1 => 15 10 1
        solve R[Desk] with R[Desk] = available => 400 450
        input r in keys(R, 2) = wood; goal R[Desk, r] = 9 via r => labour labour labour
        var x[keys(R)]; relation x = 2 * R; solve x[Desk, wood] => 24
        solve Y[South, 2021] - Y[South, 2020], keys(Y, 2), Y.region => 1 2020 2021 North South
        const twice = 2 * Y; solve twice[North, 2021], (Y - 1)[South, 2020] => 10 5
        y = available[wood] * z; z = y / 800 + 1; solve Y.`2020`[South], y => 6 800
        input wood[1..2] = 1; var m in {wood, steel}; m = steel; y = m == wood; solve y => false
        solve R[Chair, "wod"] =! did you mean `wood`"#,
    );
}

#[test]
fn labels_step_along_their_table() {
    check(
        MONTHS,
        r#"for t in month { y[t] = sales[t] - spend[t-1] }; solve y => 28 37 46
        y["2024-03" - 1] = 0; for t in keys(sales) { y[t] = y[t-1] + sales[t] }; solve y["2024-05"] => 120
        y["2024-02"] = 0; for t in keys(sales) { y[t] = y[t-1] + sales[t] }; solve y => 0 30 70 120
        input start = "2024-04"; solve sum(sales[start.."2024-05"]), spend[start - 2], start + 1 => 90 2 2024-05
        input start = "2024-04"; for t in keys(spend) { y[t] = t >= start }; solve sum(y) with start = "2024-02" => 4
        input start = "2024-04"; before = start - 1; solve before, sales[before] => 2024-03 30
        for t in keys(sales) { age[t] = t - "2024-03" }; solve age, max(month), sales[2] => 0 1 2 2024-05 40
        for t in keys(sales) { so_far[t] = sum(sales[1..t]) }; solve so_far => 30 70 120
        solve sum(t - 1 in keys(spend) for t in keys(sales)), sum(t - 1 in keys(sales) for t in month) => 3 2
        solve sum(sales[t] for t in keys(spend)) =! `sales` has no label "2024-01"
        for t in keys(spend) { next[t] = t + 1 } =! outside the rows"#,
    );
}

#[test]
fn a_column_of_dates_is_ordered_by_the_calendar() {
    check(
        "data \"paid.csv\"\n",
        r#"solve sum(amount * (paid >= "2024-02-01")), paid[1] > paid[2] => 101 true
        input since = "2024-03-01"; y = sum(amount * (paid > since)); solve y with since = "2023-12-31" => 111
        y = date(paid[1]) - date(paid[3]); solve y with paid[1] = "2024-02-13" => 2"#,
    );
}

#[test]
fn families_with_different_ranges_pair_by_place_with_a_note() {
    let ask = |query: &str| Session::new().run(&format!("input a[0..1] = [1, 2], b[1..2] = [3, 4]; {query}")).unwrap();
    let answer = &ask("solve sum(2 * a * b)")[0];
    assert_eq!((cells(answer), answer.notes()[0].contains("`a` (0..1) and `b` (1..2)")), ("22".into(), true));
    assert!(ask("solve sum(a[0..1] * b), a * [1, 2]")[0].notes().is_empty());
}
