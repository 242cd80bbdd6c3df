//! Runs what is typed at the prompt: statements, bare expressions and the commands that start with `:`.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::workbench::{Entry, Workbench};
use super::{correction, help, save};
use crate::answer::Status;
use crate::base::Verb;
use crate::base::budget::Budget;
use crate::base::error::{Cause, Error, Result};
use crate::base::phrase::{self, printable};
use crate::base::source::{Name, Source};
use crate::cli::load;
use crate::cli::printer::Printer;
use crate::model::Model;
use crate::session::Session;
use crate::syntax::ast::{Declaration, DeclarationKind, ExprKind, Query, Statement};
use crate::syntax::{parse, parse_expression};

pub const COMMANDS: [&str; 10] =
    [":help", ":list", ":info", ":undo", ":drop", ":load", ":reload", ":save", ":reset", ":quit"];

pub struct Prompt<'a> {
    pub printer: &'a mut Printer,
    bench: Workbench,
    /// How many entries were typed, so that each has a name of its own in errors.
    typed: usize,
    /// Each loaded file, by its identity, with the path that was given for it.
    loaded: Vec<(PathBuf, String)>,
}

impl<'a> Prompt<'a> {
    pub fn new(session: Session, printer: &'a mut Printer) -> Prompt<'a> {
        Prompt { printer, bench: Workbench::new(session), typed: 0, loaded: Vec::new() }
    }

    fn model(&mut self) -> Result<&Model> {
        let session = &mut self.bench.session;
        session.model(&Budget::start(&session.limits))
    }

    pub fn vocabulary(&mut self) -> Option<[Vec<Name>; 3]> {
        let [mut names, labels] = self.model().ok()?.vocabulary();
        names.extend(crate::cli::workbook::words(&self.bench.session));
        Some([names, self.bench.session.program.functions.keys().cloned().collect(), labels])
    }

    /// Returns false to leave.
    pub fn enter(&mut self, entry: &str) -> bool {
        let text = entry.trim();
        let is_word = |words: &[&str]| words.contains(&text);
        if is_word(&[":quit", ":q", ":exit"]) {
            return false;
        }
        self.printer.progress.set(true);
        let result = match text.split_once(char::is_whitespace).unwrap_or((text, "")) {
            _ if is_word(&["help", "?", "quit", "exit"])
                && self.model().is_ok_and(|model| model.about(text).is_none()) =>
            {
                Err(Error::new("commands start with a colon").with_hint("type `:help` or `:quit`"))
            }
            (command, rest) if command.starts_with(':') => self.command(command, rest.trim().trim_matches(['"', '`'])),
            _ => self.statements(entry),
        };
        self.printer.progress.set(false);
        match result {
            Err(error) if error.stop().is_some() => {
                self.printer.say(&format!("{} The model is as it was.", error.message()))
            }
            Err(error) => self.printer.error(&error),
            Ok(()) => {}
        }
        true
    }

    fn command(&mut self, command: &str, argument: &str) -> Result<()> {
        match (command, argument) {
            (":help" | ":h" | ":?", topic) => help::page(topic).map(|page| self.printer.say(&page)),
            (":list", "") => {
                let all: Vec<usize> = (0..self.bench.entries.len()).collect();
                self.printer.say(&if all.is_empty() { "The model is empty.".into() } else { self.listing(&all) });
                Ok(())
            }
            (":undo", "") => {
                let later = self.bench.undo().ok_or_else(|| Error::new("there is nothing to undo"))?;
                self.report_difference(&later);
                Ok(())
            }
            (":reset", "") => {
                self.bench.change(Vec::new(), false)?;
                self.printer.say("The model is empty. `:undo` brings it back.");
                Ok(())
            }
            (":reload", "") => self.reload(),
            (":info" | ":drop", "") => {
                Err(Error::new(format!("`{command}` needs a name")).with_hint(format!("write `{command} price`")))
            }
            (":load" | ":save" | ":save!", "") => {
                Err(Error::new(format!("`{command}` needs a file")).with_hint(format!("write `{command} model.sup`")))
            }
            (":info" | ":list", name) => self.info(name),
            (":drop", what) => self.drop(what),
            (":load", path) => self.load(&expand_home(path)),
            (":save" | ":save!", path) => {
                save::save(&self.bench, &expand_home(path), command == ":save!")?;
                self.printer
                    .say(&format!("Saved {} to \"{path}\".", phrase::count(self.bench.entries.len(), "statement")));
                Ok(())
            }
            _ if COMMANDS.contains(&command) => Err(Error::new(format!("`{command}` takes nothing after it"))),
            _ => Err(Error::new(format!("there is no command `{command}`"))
                .with_hint(phrase::did_you_mean(command, COMMANDS).unwrap_or("`:help` lists the commands".into()))),
        }
    }

    fn statements(&mut self, text: &str) -> Result<()> {
        self.typed += 1;
        let source = Source::inline(&format!("entry {}", self.typed), text);
        match parse(&source) {
            Ok(statements) => {
                let echo = statements.len() > 1;
                self.run(statements, None, echo)
            }
            Err(error) => match parse_expression(&source) {
                Ok(expr)
                    if !text.contains('=')
                        || matches!(
                            expr.kind,
                            ExprKind::Compare(..) | ExprKind::Chain(..) | ExprKind::If(..) | ExprKind::Call(..)
                        ) =>
                {
                    self.evaluate(&source, expr)
                }
                _ => Err(error),
            },
        }
    }

    /// A bare expression: its value if it is known, and otherwise its solution or its distribution.
    fn evaluate(&mut self, source: &Arc<Source>, expr: crate::syntax::ast::Expr) -> Result<()> {
        let (session, mut query) = (&mut self.bench.session, Query::of(Verb::Solve, expr.clone(), source));
        let question =
            session.question(&Arc::new(Query::of(Verb::Solve, expr, source)), &Budget::start(&session.limits))?;
        let (model, outputs) = (&question.model, &question.outputs);
        let is_known = |cell: &u32| !model.is_unknown(*cell) && !model.value(*cell).is_nan();
        if outputs.iter().all(|output| model.cells(output.formula()).iter().all(is_known)) {
            let value = |formula| model.evaluate(formula, &model.values, &mut Vec::new());
            let values = outputs.iter().map(|output| model.present(value(output.formula()), output.kind())).collect();
            // The model's notes are about tables and families.
            let mut cells = outputs.iter().flat_map(|output| model.cells(output.formula()));
            let is_noted = |&cell: &u32| !model.key_of(cell).is_empty() || model.is_from_workbook(cell);
            let notes = if cells.any(is_noted) { &model.notes[..] } else { &[] };
            return self.printer.values(outputs.iter().map(|output| output.name.clone()).collect(), values, notes);
        }
        if model.is_random() && model.statistics.is_empty() {
            let is_condition = outputs.iter().all(|output| output.kind() == crate::model::Kind::Bool);
            let is_real = outputs.iter().all(|output| output.kind() == crate::model::Kind::Number);
            query.verb = if is_condition {
                Verb::Prob
            } else if is_real {
                Verb::Summary
            } else {
                Verb::Marginal
            };
        }
        self.ask(query, false)
    }

    fn run(&mut self, statements: Vec<Statement>, file: Option<&PathBuf>, echo: bool) -> Result<()> {
        let mut fresh = Vec::new();
        for statement in statements {
            match statement {
                Statement::Declare(declaration) => fresh.push(Entry::new(declaration, file.cloned())),
                Statement::Ask(query) => {
                    self.declare(std::mem::take(&mut fresh))?;
                    self.ask(*query, echo)?;
                    if self.bench.session.limits.cancelled.load(Ordering::Relaxed) {
                        return Ok(());
                    }
                }
            }
        }
        self.declare(fresh)
    }

    fn ask(&mut self, query: Query, echo: bool) -> Result<()> {
        let is_assertion = query.verb == Verb::Assert && !query.explain;
        let answer = self.bench.session.answer(&Arc::new(query));
        let waiting: Vec<usize> =
            (0..self.bench.entries.len()).filter(|&at| self.bench.entries[at].waiting.is_some()).collect();
        if !waiting.is_empty() {
            self.printer.say(&format!("The model does not hold these yet:\n{}", self.listing(&waiting)));
        }
        match answer? {
            answer if is_assertion && answer.status == Status::Ok => Ok(()),
            answer => {
                self.printer.answer(&answer, echo)?;
                // As a statement of its own, it can be listed, undone and saved.
                let adopted = Source::inline("adopt", answer.adopted.as_deref().unwrap_or_default());
                self.run(parse(&adopted)?, None, false)
            }
        }
    }

    fn declare(&mut self, fresh: Vec<Entry>) -> Result<()> {
        if fresh.is_empty() {
            return Ok(());
        }
        let before = self.bench.entries.clone();
        let typos = self.typos(&fresh);
        let kept: Vec<Entry> = before.iter().filter(|old| !typos.iter().any(|typo| typo.is(old))).cloned().collect();
        let refused = self.bench.change([&kept[..], &fresh].concat(), false)?;
        if !refused.is_empty() && !typos.is_empty() {
            self.bench.undo();
            return self.first_error(refused);
        }
        for typo in &typos {
            self.printer.remark(&format!("This replaces `{}`, which was waiting.", typo.declaration.place.excerpt()));
        }
        self.report_waiting(&before);
        if let [only] = &fresh[..]
            && refused.is_empty()
            && let Some(left) = left_side(&only.declaration)
            && let Some(at) = kept.iter().position(|entry| left_side(&entry.declaration) == Some(left))
        {
            let earlier = kept[at].declaration.place.excerpt();
            self.printer.remark(&match self.bench.entries[at].waiting {
                Some(_) => format!("`{earlier}` still waits, and is to hold as well. `:drop {}` removes it.", at + 1),
                None => format!(
                    "Both this and `{earlier}` now hold. To replace that one, `:undo` this and write `set {left} = ..`."
                ),
            });
        }
        self.first_error(refused)
    }

    /// The waiting statements that one statement, typed alone, corrects.
    fn typos(&mut self, fresh: &[Entry]) -> Vec<Entry> {
        let [Entry { declaration: new, file: None, .. }] = fresh else { return Vec::new() };
        if self.bench.entries.iter().all(|entry| entry.waiting.is_none()) {
            return Vec::new();
        }
        let known = self.vocabulary().unwrap_or_default().concat();
        let is_known = |word: &str| known.iter().any(|name| **name == *word) || !self.declaring(word).is_empty();
        let is_typo = |old: &&Entry| {
            let missing = old.waiting.as_ref().and_then(Error::missing);
            missing.is_some_and(|name| {
                correction::corrects(new.place.text(), old.declaration.place.text(), name, is_known)
            })
        };
        self.bench.entries.iter().filter(is_typo).cloned().collect()
    }

    fn first_error(&mut self, mut errors: Vec<Error>) -> Result<()> {
        let last = errors.pop();
        errors.iter().for_each(|error| self.printer.error(error));
        last.map_or(Ok(()), Err)
    }

    /// Says which statements have begun or ceased to wait.
    fn report_waiting(&mut self, before: &[Entry]) {
        for (at, entry) in self.bench.entries.iter().enumerate() {
            let was = before.iter().find(|old| old.is(entry)).and_then(|old| old.waiting.as_ref());
            let text = entry.declaration.place.excerpt();
            match (&entry.waiting, was) {
                (Some(now), was)
                    if was.is_none_or(|was| (was.message(), was.hint()) != (now.message(), now.hint())) =>
                {
                    let hint = now.hint().filter(|_| now.cause() != Some(Cause::Absent));
                    let hint = hint.map_or(String::new(), |hint| format!(" ({hint})"));
                    self.printer.remark(&format!(
                        "`{text}` waits: {}{hint}. `:drop {}` removes it.",
                        now.message(),
                        at + 1
                    ));
                }
                (None, Some(_)) => self.printer.say(&format!("`{text}` is now in the model.")),
                _ => {}
            }
        }
    }

    fn report_difference(&mut self, before: &[Entry]) {
        let missing_from = |all: &[Entry], others: &[Entry]| -> Vec<String> {
            let missing = all.iter().filter(|entry| !others.iter().any(|other| other.is(entry)));
            missing.map(|entry| format!("`{}`", entry.declaration.place.excerpt())).collect()
        };
        let (gone, back) = (missing_from(before, &self.bench.entries), missing_from(&self.bench.entries, before));
        for (verb, texts) in [("Removed", gone), ("Brought back", back)] {
            match texts.len() {
                0 => {}
                1..=3 => self.printer.say(&format!("{verb} {}.", phrase::list(texts))),
                count => self.printer.say(&format!("{verb} {count} statements.")),
            }
        }
    }

    fn listing(&self, which: &[usize]) -> String {
        let line = |&at: &usize| {
            let entry = &self.bench.entries[at];
            let lines: Vec<_> = entry
                .declaration
                .place
                .text()
                .lines()
                .map(|line| printable(&line.replace('\t', "  ")).into_owned())
                .collect();
            let why = entry.waiting.as_ref().map_or(String::new(), |error| format!("   # waits: {}", error.message()));
            format!("{:>3}  {}{why}", at + 1, lines.join("\n     "))
        };
        which.iter().map(line).collect::<Vec<_>>().join("\n")
    }

    fn declaring(&self, name: &str) -> Vec<usize> {
        (0..self.bench.entries.len()).filter(|&at| declares(&self.bench.entries[at].declaration, name)).collect()
    }

    fn no_such_name(&mut self, name: &str) -> Error {
        let known = self.vocabulary().unwrap_or_default().concat();
        let hint = phrase::did_you_mean(name, known.iter().map(|name| &**name));
        Error::new(format!("no statement declares `{name}`")).with_hint(hint.unwrap_or("`:list` shows them all".into()))
    }

    fn info(&mut self, name: &str) -> Result<()> {
        let is_own = self
            .declaring(name)
            .iter()
            .any(|&at| !matches!(self.bench.entries[at].declaration.kind, DeclarationKind::Set(_)));
        if let Some(about) = (!is_own).then(|| crate::cli::workbook::about(&mut self.bench.session, name)).flatten() {
            return about.map(|lines| lines.iter().for_each(|line| self.printer.remark(line)));
        }
        let (about, own) = (self.model()?.about(name), self.declaring(name));
        let uses = |at: &usize| {
            let mut found = false;
            self.bench.entries[*at].declaration.walk(|expr| {
                found |= matches!(&expr.kind, ExprKind::Name(used) | ExprKind::Call(crate::syntax::ast::Ident { name: used, .. }, _) if **used == *name);
            });
            found && !own.contains(at)
        };
        let users: Vec<usize> = (0..self.bench.entries.len()).filter(uses).collect();
        if about.is_none() && own.is_empty() {
            return help::page(name).map(|page| self.printer.say(&page)).map_err(|_| self.no_such_name(name));
        }
        let users = (!users.is_empty()).then(|| format!("It is used in:\n{}", self.listing(&users)));
        let parts: Vec<String> =
            about.into_iter().chain((!own.is_empty()).then(|| self.listing(&own))).chain(users).collect();
        self.printer.say(&parts.join("\n"));
        Ok(())
    }

    fn drop(&mut self, what: &str) -> Result<()> {
        let before = self.bench.entries.clone();
        let dropped = match what.parse::<usize>() {
            Ok(number) if (1..=before.len()).contains(&number) => vec![number - 1],
            Ok(_) => {
                return Err(
                    Error::new(format!("there is no statement {what}")).with_hint("`:list` shows their numbers")
                );
            }
            Err(_) => {
                Some(self.declaring(what)).filter(|found| !found.is_empty()).ok_or_else(|| self.no_such_name(what))?
            }
        };
        let kept = before.iter().enumerate().filter(|(at, _)| !dropped.contains(at)).map(|(_, entry)| entry.clone());
        self.bench.change(kept.collect(), false)?;
        self.report_difference(&before);
        self.report_waiting(&before);
        Ok(())
    }

    fn load(&mut self, path: &str) -> Result<()> {
        let (source, file) = load(path)?;
        if file.is_some() && self.bench.entries.iter().any(|entry| entry.file == file) {
            return Err(Error::new(format!("\"{path}\" is loaded already")).with_hint("`:reload` reads it again"));
        }
        self.loaded.extend(file.clone().map(|file| (file, path.to_owned())));
        self.bench.session.scripts.extend(file.clone());
        let before = self.bench.entries.len();
        self.run(self.bench.session.parse(&source)?, file.as_ref(), true)?;
        let count = phrase::count(self.bench.entries.len().saturating_sub(before), "statement");
        let opened =
            crate::cli::workbook::summary(&self.bench.session).filter(|_| crate::formats::workbook::is_workbook(path));
        match opened {
            Some(summary) => self.printer.remark(&summary),
            None => self.printer.say(&format!("Loaded {count} from \"{path}\".")),
        }
        Ok(())
    }

    /// Reads every file again. What was typed stays where it was among their statements.
    fn reload(&mut self) -> Result<()> {
        let (before, mut entries, mut done) = (self.bench.entries.clone(), Vec::new(), Vec::new());
        for entry in &before {
            match self.loaded.iter().find(|loaded| Some(&loaded.0) == entry.file.as_ref()) {
                None => entries.push(entry.clone()),
                Some((file, _)) if done.contains(&file) => {}
                Some((file, path)) => {
                    done.push(file);
                    entries.extend(parse(&load(path)?.0)?.into_iter().filter_map(|statement| match statement {
                        Statement::Declare(declaration) => Some(Entry::new(declaration, Some(file.clone()))),
                        Statement::Ask(_) => None,
                    }));
                }
            }
        }
        let refused = self.bench.change(entries, true)?;
        if !refused.is_empty() {
            self.bench.undo();
            return self.first_error(refused);
        }
        self.report_waiting(&before);
        self.printer.say(&format!(
            "Read the files again. The model has {}.",
            phrase::count(self.bench.entries.len(), "statement")
        ));
        Ok(())
    }
}

fn expand_home(path: &str) -> String {
    let home = path.strip_prefix("~/").zip(std::env::home_dir());
    home.map_or(path.to_owned(), |(rest, home)| home.join(rest).to_string_lossy().into_owned())
}

/// The text of the name or element that an equation defines.
fn left_side(declaration: &Declaration) -> Option<&str> {
    let DeclarationKind::Equation(left, _) = &declaration.kind else { return None };
    left.as_element().map(|_| declaration.place.source.slice(left.span))
}

fn declares(declaration: &Declaration, wanted: &str) -> bool {
    use DeclarationKind::*;
    let is_target = |target: &crate::syntax::ast::Expr| target.as_element().is_some_and(|(name, _)| **name == *wanted);
    match &declaration.kind {
        Data { name: Some(name), .. } if *name.name == *wanted => true,
        Const(name, _) | System(name, ..) | Use(_, Some(name)) | Import(name) | Data { path: name, .. } => {
            *name.name == *wanted
        }
        Function(function) => *function.name.name == *wanted,
        Event(event) => is_target(&event.name),
        Unknown(function) => *function.name.name == *wanted,
        Input(groups) | Var(groups) | State(groups) => groups.iter().flat_map(|group| &group.targets).any(is_target),
        Equation(left, _) | Draw(left, _) | Flow(left, _) => is_target(left),
        Set(changes) => changes.iter().any(|change| is_target(&change.target)),
        For(_, body) => body.iter().any(|inner| declares(inner, wanted)),
        Relation(_) | Correlate(..) | Potential(..) | Weight(..) | Use(_, None) => false,
    }
}
