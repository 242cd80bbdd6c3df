//! The REPL on a pseudo-terminal.
#![cfg(unix)]

use crate::common;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Child;

use crate::common::folder;
use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::{Winsize, openpty};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// The editor turns bracketed paste on just before each prompt, and off when it takes the entry.
const ASKS: &str = "\x1b[?2004h";
const TAKES: &str = "\x1b[?2004l";

struct Terminal {
    screen: File,
    child: Child,
    unread: Vec<u8>,
}

impl Terminal {
    fn open(folder: &Path, arguments: &[&str]) -> Terminal {
        let pair = openpty(&Winsize { ws_row: 50, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
        let (mut command, end) = (common::program(folder, arguments), || pair.slave.try_clone().unwrap());
        command.env("TERM", "xterm").env("XDG_STATE_HOME", folder).env_remove("NO_COLOR");
        let child = command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        let mut terminal = Terminal { screen: pair.master.into(), child, unread: Vec::new() };
        terminal.until(ASKS);
        terminal
    }

    /// What is printed up to some text.
    fn until(&mut self, wanted: &str) -> String {
        loop {
            if let Some(at) = self.unread.windows(wanted.len()).position(|window| window == wanted.as_bytes()) {
                let read: Vec<u8> = self.unread.drain(..at + wanted.len()).collect();
                return String::from_utf8_lossy(&read[..at]).into_owned();
            }
            let ready = poll(&mut [PollFd::new(self.screen.as_fd(), PollFlags::POLLIN)], 60_000u16).unwrap();
            assert!(ready > 0, "{wanted:?} did not come after {:?}", String::from_utf8_lossy(&self.unread));
            let mut buffer = [0; 4096];
            let count = self.screen.read(&mut buffer).unwrap();
            self.unread.extend(&buffer[..count]);
        }
    }

    fn press(&mut self, keys: &str) {
        self.screen.write_all(keys.as_bytes()).unwrap();
    }

    /// Types an entry, and returns the reply without its colours.
    fn enter(&mut self, keys: &str) -> String {
        self.press(&format!("{keys}\r"));
        self.until(TAKES);
        let reply = self.until(ASKS);
        // A slow machine may show the progress line, which is wiped again.
        let lines = reply.lines().map(|line| line.rsplit("\r\x1b[2K").next().unwrap().replace('\r', ""));
        let text = lines.collect::<Vec<_>>().join("\n");
        let mut pieces = text.split('\x1b');
        let plain = pieces.next().unwrap().to_owned()
            + &pieces.map(|piece| piece.split_once('m').map_or("", |p| p.1)).collect::<String>();
        plain.trim_matches('\n').to_owned()
    }

    fn transcript(&mut self, entries: &[&str]) -> String {
        entries.iter().map(|entry| format!("> {entry}\n{}", self.enter(entry)).trim_end().to_owned() + "\n").collect()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn mistakes_lose_nothing() {
    let folder = folder(&[("work.sup", b"input other = 1\nsolve other\n")]);
    let entries = [
        ":list",
        ":undo",
        "cost = 100 * intrest",
        "input interest = 5%",
        "solve",
        ":drop 1",
        "total = cost + 1",
        "cost = 100 * interest",
        "total",
        "2^10 / 3",
        "cost = 7",
        "solve cost",
        ":undo",
        "set cost = 7",
        "total > 7",
        "input interest = 1",
        "set intrest = 1",
        "x = (1 +\r2) ** 2",
        ":info cost",
        ":info pmt",
        ":drop interest",
        ":list",
        ":undo",
        ":reset",
        ":undo",
        "coin ~ bernoulli(0.25)",
        "coin",
        "help",
        ":lst",
        ":info",
        ":info totl",
        ":drop 99",
        ":undo 2",
        ":load",
        ":help goall",
        ":save work.sup",
        ":load work.sup",
        ":load work.sup",
    ];
    insta::assert_snapshot!(Terminal::open(folder.path(), &[]).transcript(&entries).replace('\r', "\n  "));
}

#[test]
fn lines_go_on_words_complete_and_a_paste_runs_whole() {
    let folder = folder(&[("prices.csv", b"price\n4\n")]);
    let mut terminal = Terminal::open(folder.path(), &[]);
    terminal.enter("for t in 1..2 {\r  balance[t] = if t > 1 then 5\r else 0\r}");
    assert_eq!(terminal.enter("data \"pri\t\""), "");
    assert!(terminal.enter("solv\t bal\t[2] + pric\t[1] as s").starts_with("s = 9"));
    let reply =
        terminal.enter("\x1b[200~# a script\ry = 2 * k\r\rinput k = 1\rgoal y = 8\r\tvia k\rsolve y\r\x1b[201~");
    assert!(reply.contains("met at k = 4") && reply.contains("y = 2"), "{reply}");
    terminal.press("solve 1");
    terminal.until("\x1b[1;35msolve\x1b[0m");
}

#[test]
fn a_correction_replaces_its_typo_and_an_input_needs_no_solution() {
    let folder = folder(&[]);
    let mut terminal = Terminal::open(folder.path(), &["--seed", "1", "repl"]);
    terminal.transcript(&["input price = 4", "var spare", "sales = 10 * pirce"]);
    assert!(terminal.enter("sales = 10 * price").contains("replaces `sales = 10 * pirce`"));
    assert_eq!(terminal.enter("solve sales, price"), "sales = 40\nprice = 4\n(exact: blocks)");
    terminal.enter(":undo");
    assert!(terminal.enter(":list").contains("pirce"));
    assert!(terminal.enter("sales = spare").contains("still waits"));
}

#[test]
fn history_lasts() {
    let folder = folder(&[]);
    let mut first = Terminal::open(folder.path(), &[]);
    first.enter("6 * 7");
    first.press("\x04");
    assert!(first.child.wait().unwrap().success());
    assert_eq!(Terminal::open(folder.path(), &[]).enter("\x1b[A"), "42");
}

#[test]
fn a_long_query_shows_progress_and_can_be_cancelled() {
    let folder = folder(&[]);
    let mut terminal = Terminal::open(folder.path(), &[]);
    terminal.enter("input a = 1; x[0] = a; for t in 1..20000 { x[t] = sin(x[t-1]) + a }");
    terminal.press("sweep a in 1..1000000: solve x[20000]\r");
    terminal.until("Ctrl-C cancels");
    kill(Pid::from_raw(terminal.child.id() as i32), Signal::SIGINT).unwrap();
    assert!(terminal.until(ASKS).contains("cancelled"));
    assert!(terminal.enter("x[0] + 1").contains("= 2"));
}

#[test]
fn saved_work_rebuilds_the_model_from_another_folder() {
    let folder = folder(&[
        ("in/m.sup", b"# Sales.\ndata \"t.csv\"  # by row\ny = k * sum(a)\ninput k = 2\n"),
        ("in/t.csv", b"a\n1\n2\n"),
        ("out/x", b""),
    ]);
    let mut terminal = Terminal::open(folder.path(), &["repl", "in/m.sup"]);
    std::fs::write(folder.path().join("in/t.csv"), "a\n10\n20\n").unwrap();
    terminal.transcript(&["set k = 3", "z = y + later"]);
    assert!(terminal.enter("y").contains("y = 9\n"));
    terminal.transcript(&[":reload", ":save out/s.sup", "w = y + 1", ":save out/s.sup"]);
    assert!(terminal.enter("y").contains("y = 90\n"));
    let saved = std::fs::read_to_string(folder.path().join("out/s.sup")).unwrap();
    let expected = "# Saved by Suppose.\n# Sales.\ndata \"../in/t.csv\"  # by row\ny = k * sum(a)\ninput k = 2\nset k = 3\n# waits: z = y + later\nw = y + 1\n";
    assert_eq!(saved, expected);
    assert_eq!(
        common::run(folder.path(), &["run", "out/s.sup", "--format", "csv", "-e", "solve w"], "").out,
        "w\n91\n"
    );
}

#[test]
fn a_workbook_opens_completes_and_explains_its_cells() {
    let lines = "My_pay!A1 Hours\nMy_pay!B1 30\nMy_pay!A2 Pay\nMy_pay!B2 =B1*hourly\nTax!B1 12\nTax!B2 ='My pay'!B2/5\nhourly: =Tax!$B$1";
    let folder = folder(&[("pay.xlsx", &crate::workbooks_common::book(lines))]);
    let mut terminal = Terminal::open(folder.path(), &["repl", "pay.xlsx"]);
    assert_eq!(terminal.enter("'My p\tB2 + Ta\tB2 + hour\t"), "444");
    let lines = [
        "My pay!B2, Pay: =B1*hourly",
        "Its value is 360.",
        "It reads My pay!B1, Hours; Tax!B1.",
        "It is read by Tax!B2.",
    ];
    assert_eq!(terminal.enter(":info 'My pay'!B2"), lines.join("\n"));
}

#[test]
fn what_is_adopted_is_saved_and_can_be_undone() {
    let folder = folder(&[]);
    let mut terminal = Terminal::open(folder.path(), &[]);
    terminal.transcript(&["input price = 10", "adopt goal 200 * price = 3000 via price", ":save s.sup"]);
    assert_eq!(terminal.enter("price").trim(), "15");
    assert!(std::fs::read_to_string(folder.path().join("s.sup")).unwrap().ends_with("set price = 15.0\n"));
    terminal.enter(":undo");
    assert_eq!(terminal.enter("price").trim(), "10");
}
