//! What the tests of the front end and of the program share.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use suppose::{Answer, Session};

pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

pub fn program(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_suppose"));
    command.args(arguments).current_dir(folder);
    command
}

/// Runs the program in a folder, with this on its standard input.
pub fn run(folder: &Path, arguments: &[&str], input: &str) -> Ran {
    let mut command = program(folder, arguments);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // The program need not read its input.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
}

/// A fresh folder with these files in it.
pub fn folder(files: &[(&str, &[u8])]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }
    folder
}

pub fn session_in(folder: &Path) -> Session {
    let mut session = Session::new();
    session.set_root(folder);
    session
}

/// The last answer of a script.
pub fn last(script: &str) -> Answer {
    Session::new().run(script).unwrap().pop().unwrap()
}

/// The cells of the first row, as people see them.
pub fn cells(answer: &Answer) -> String {
    answer.rows().next().unwrap().iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
}

/// A workbook whose sheets have these rows. A cell that reads as a number is stored as one, and a formula with no value.
pub fn workbook(sheets: &[(&str, &[&[&str]])]) -> Vec<u8> {
    const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    let mut add = |name: &str, text: String| {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(text.as_bytes()).unwrap();
    };
    let (mut listed, mut linked) = (String::new(), String::new());
    for (at, (name, rows)) in sheets.iter().enumerate() {
        listed += &format!(r#"<sheet name="{name}" sheetId="{}" r:id="s{at}"/>"#, at + 1);
        linked += &format!(r#"<Relationship Id="s{at}" Type="{RELATIONS}/worksheet" Target="worksheets/{at}.xml"/>"#);
        let mut data = String::new();
        for (row, cells) in (1..).zip(*rows) {
            let cell = |(column, text): (char, &&str)| match text.parse::<f64>() {
                Ok(_) => format!(r#"<c r="{column}{row}"><v>{text}</v></c>"#),
                Err(_) if text.starts_with('=') => format!(r#"<c r="{column}{row}"><f>{}</f><v/></c>"#, &text[1..]),
                Err(_) => format!(r#"<c r="{column}{row}" t="inlineStr"><is><t>{text}</t></is></c>"#),
            };
            data += &format!(r#"<row r="{row}">{}</row>"#, ('A'..).zip(*cells).map(cell).collect::<String>());
        }
        add(&format!("xl/worksheets/{at}.xml"), format!("<worksheet><sheetData>{data}</sheetData></worksheet>"));
    }
    add("xl/workbook.xml", format!(r#"<workbook xmlns:r="{RELATIONS}"><sheets>{listed}</sheets></workbook>"#));
    add("xl/_rels/workbook.xml.rels", format!("<Relationships>{linked}</Relationships>"));
    let root = format!(r#"<Relationship Id="w" Type="{RELATIONS}/officeDocument" Target="xl/workbook.xml"/>"#);
    add("_rels/.rels", format!("<Relationships>{root}</Relationships>"));
    zip.finish().unwrap().into_inner()
}
