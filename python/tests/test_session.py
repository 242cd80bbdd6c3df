"""The package as a modeller uses it."""

import _thread
import copy
import doctest
import itertools
import pickle
import signal
import threading
import time
from pathlib import Path

import pandas
import pytest

import suppose

SHOP = "input price = 10; input cost = 4; profit = (price - cost) * (100 - 5 * price)"
ENDLESS = "mean x draws 1e13"


def session_of(script: str) -> suppose.Session:
    session = suppose.Session()
    session.run(script)
    return session


def test_the_examples_in_the_docs_are_true() -> None:
    page = Path(__file__).parents[2] / "docs/library.md"
    for results in doctest.testmod(suppose), doctest.testfile(str(page), module_relative=False):
        assert results.attempted > 0 and results.failed == 0


def test_answers_are_typed_tables() -> None:
    session = session_of(SHOP)
    frame = session.query("goal all profit = 240 via price").to_pandas()
    assert list(frame["price"]) == pytest.approx([8, 16]) and frame.attrs["guarantee"] == "exact"
    session.set("cost", 9)
    missed = session.query("goal all profit = 240 via price")
    assert (missed.status, missed.number("price"), missed.to_pandas().shape) == ("none", None, (0, 3))
    [drawn] = suppose.Session().run("n ~ uniform(2..2); sky ~ {clear: 1}; wet ~ bernoulli(0); sample 1")
    assert repr(drawn.rows) == "[{'n': 2, 'sky': 'clear', 'wet': False}]"


def test_an_error_carries_the_diagnostic_and_pickles() -> None:
    with pytest.raises(suppose.Error) as caught:
        session_of("input interest = 1\ncost = 2 * intrest")
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.place, error.hint) == (("script", 2, 12), "did you mean `interest`?")
    assert "cost = 2 * intrest" in str(error) and "intrest" in error.message


def test_data_frames_become_inputs_and_can_be_replaced() -> None:
    quarters = pandas.period_range("2030Q1", periods=2, freq="Q", name="quarter")
    frame = pandas.DataFrame({"sales": pandas.array([4, None], dtype="Int64"), "open": [True, False]}, index=quarters)
    session = suppose.Session()
    session.set_data(frame, by="quarter")
    session.run('first = if open["2030Q1"] then sales["2030Q1"] else 0')
    assert session.query("solve first").number("first") == 4
    with pytest.raises(suppose.Error):
        session.query('solve sales["2030Q2"]')
    session.set_data({"quarter": ["2030Q1", "2030Q2"], "sales": [7, 8]}, by="quarter")
    with pytest.raises(suppose.Error, match="another kind"):
        session.set_data({"sales": [1, "two"]})
    assert session.query("solve first").number("first") == 7


def test_a_series_and_numpy_dates_are_tables_too() -> None:
    session = suppose.Session(memory=2e8)
    session.set_data(pandas.Series([4, 5], index=pandas.Index([2030, 2031], name="year"), name="sales"), by="year")
    session.set_data(pandas.Series([6, 7], index=[9, 8], name="cost"))
    session.set_data({"day": pandas.date_range("2030-01-01", periods=2).to_numpy(), "rain": [0, 3]}, by="day")
    assert session.query('solve sales[2031] + cost[1] + rain["2030-01-02"] as sum').number("sum") == 14
    with pytest.raises(TypeError, match="with a name"):
        session.set_data(pandas.Series([1]))


def test_frames_pair_by_label_and_come_back_as_tables() -> None:
    session = suppose.Session()
    profit = pandas.Series({"Chair": 45, "Table": 80}, name="profit").rename_axis("product")
    with pytest.warns(UserWarning, match="count from 1"):
        session.set_data(profit)
    assert list(session.query("solve profit").columns) == ["profit[1]", "profit[2]"]
    session.set_data(profit, by="product")
    session.set_data(pandas.DataFrame({"stock": [1, 3], "product": ["Table", "Chair"]}), by="product")
    worth = session.query("solve profit * stock as worth by product").to_pandas()
    assert worth.set_index("product")["worth"].to_dict() == {"Chair": 135, "Table": 80}
    lanes = pandas.DataFrame({"plant": ["Hull", "Hull", "Leeds"], "year": [2030, 2031, 2030], "cost": [2.0, 3.0, 4.0]})
    session.set_data(lanes, by=["plant", "year"])
    session.set_data(lanes[::-1].set_index(["plant", "year"])["cost"].rename("again"), by=["plant", "year"])
    restored = pickle.loads(pickle.dumps(session))
    answer = restored.query("solve cost, again by plant, year").to_pandas()
    pandas.testing.assert_frame_equal(answer, lanes.assign(again=lanes["cost"]))


def test_a_pickle_holds_the_model_its_values_and_its_files(tmp_path: Path) -> None:
    (tmp_path / "shop.sup").write_text(f'{SHOP}\ndata "tax.csv"')
    (tmp_path / "tax.csv").write_text("tax\n0.5\n")
    with pytest.raises(suppose.Error):
        session_of(f'import "{tmp_path / "shop.sup"}"')
    session = suppose.Session(tmp_path)
    session.run('import "shop.sup"; solve profit into "out.csv"')
    session.set("price", 8)
    session.set_data({"fee": [20]})
    session.run("net = profit * tax[1] - fee[1]")
    session.set("cost", 2)
    for file in tmp_path.iterdir():
        file.unlink()
    restored = pickle.loads(pickle.dumps(copy.deepcopy(session)))
    assert restored.query("solve net").number("net") == 160 and not list(tmp_path.iterdir())


def test_a_pickle_holds_what_was_adopted() -> None:
    session = session_of("input a = 0; input b = 0; adopt goal a = 2 via a; set a = a + 1")
    session.query("adopt goal b = 2 * a via b")
    assert pickle.loads(pickle.dumps(session)).query("solve a + b as total").number("total") == 9


def test_a_pickle_of_format_1_opens() -> None:
    calls = [
        ("run", 'import "a.sup"; solve y', [("a.sup", "/gone/a.sup", b"input k = 1; y = 2 * k")]),
        ("data", [("n", [5.0, None])], None),
        ("set", {"k": 3.0}),
    ]
    session = suppose.Session.__new__(suppose.Session)
    session.__setstate__({"format": 1, "options": (None, None, None, None), "calls": calls})
    assert session.query("solve y + n[1] as z").number("z") == 11


def test_a_copy_is_a_scenario_of_its_own() -> None:
    base = session_of(SHOP)
    scenario = base.copy()
    scenario.set("price", 8)
    assert [one.query("solve profit").number("profit") for one in (base, scenario)] == [300, 240]


def test_a_stream_continues_one_sample() -> None:
    session = session_of("x ~ normal(0, 1)")
    streamed = [row for batch in itertools.islice(session.stream("sample 4 seed 1"), 3) for row in batch.rows]
    assert streamed == session.query("sample 12 seed 1").rows


def test_other_threads_run_and_can_cancel() -> None:
    session = session_of("x ~ normal(0, 1)")
    answers: list[suppose.Answer] = []
    worker = threading.Thread(target=lambda: answers.append(session.query(ENDLESS)))
    worker.start()
    while worker.is_alive():
        time.sleep(0.05)
        session.cancel()
    assert answers[0].status == "unknown" and session.query("mean x").status == "ok"
    assert suppose.Session(timeout=0.05).run(f"x ~ normal(0, 1); {ENDLESS}")[0].status == "unknown"


def test_ctrl_c_stops_a_script_and_keeps_the_model() -> None:
    session = session_of("x ~ normal(0, 1)")
    # A background job starts with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        session.run(f"y = 2 * x; {ENDLESS}")
    assert session.query("sample 1").columns == ["x"]
