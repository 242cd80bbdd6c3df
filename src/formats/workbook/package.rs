//! The zip file round a workbook, and the XML of its parts.

use std::borrow::Cow;
use std::io::{Cursor, Read};

use quick_xml::events::{BytesStart, Event};

use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::source::File;
use crate::formats::files::{MOST_BYTES, too_large};

/// How old workbooks and encrypted ones both start.
const COMPOUND_FILE: [u8; 4] = [0xd0, 0xcf, 0x11, 0xe0];

pub struct Package<'a> {
    pub path: &'a str,
    pub budget: &'a Budget,
    archive: zip::ZipArchive<Cursor<&'a [u8]>>,
    /// How many bytes have been unpacked.
    unpacked: u64,
}

/// A part's link to another.
pub struct Link {
    pub id: String,
    /// The last word of its type, such as `worksheet`.
    pub kind: String,
    pub part: String,
}

pub fn damaged(path: &str) -> Error {
    Error::new(format!("\"{path}\" is damaged, or is not a workbook")).with_hint("save it again from Excel, as .xlsx")
}

impl<'a> Package<'a> {
    pub fn open(file: &'a File, budget: &'a Budget) -> Result<Package<'a>> {
        if file.bytes.starts_with(&COMPOUND_FILE) {
            return Err(Error::new(format!("\"{}\" is encrypted, or is in the old .xls format", file.name))
                .with_hint("save a copy as .xlsx, with no password"));
        }
        let archive = zip::ZipArchive::new(Cursor::new(&file.bytes[..])).map_err(|_| damaged(&file.name))?;
        if archive.decompressed_size().is_some_and(|size| size > MOST_BYTES.into()) {
            return Err(too_large(&file.name));
        }
        Ok(Package { path: &file.name, budget, archive, unpacked: 0 })
    }

    /// A part's text, if there is such a part.
    pub fn part(&mut self, name: &str) -> Result<Option<String>> {
        let entry = match self.archive.by_name(name) {
            Err(zip::result::ZipError::FileNotFound) => return Ok(None),
            entry => entry.map_err(|_| damaged(self.path))?,
        };
        let size = entry.size();
        self.unpacked = self.unpacked.saturating_add(size);
        if self.unpacked > MOST_BYTES {
            return Err(too_large(self.path));
        }
        self.budget.afford(3.0 * self.unpacked as f64)?;
        // A part that is longer than it says is not read to its end.
        let mut text = String::with_capacity(size as usize + 1);
        match entry.take(size + 1).read_to_string(&mut text) {
            Ok(length) if length as u64 == size => Ok(Some(text)),
            _ => Err(damaged(self.path)),
        }
    }

    pub fn required(&mut self, name: &str) -> Result<String> {
        self.part(name)?.ok_or_else(|| damaged(self.path))
    }

    /// The links of a part, or of the whole package if the name is empty.
    pub fn links(&mut self, part: &str) -> Result<Vec<Link>> {
        let (folder, name) = part.split_at(part.rfind('/').map_or(0, |at| at + 1));
        let text = self.part(&format!("{folder}_rels/{name}.rels"))?.unwrap_or_default();
        let (mut xml, mut links) = (Xml::new(&text, self), Vec::new());
        while let Some(tag) = xml.next()? {
            let (Some(id), Some(kind), Some(target)) = (tag.get("Id"), tag.get("Type"), tag.get("Target")) else {
                continue;
            };
            let mut steps: Vec<&str> = Vec::new();
            for step in if target.starts_with('/') { "" } else { folder }.split('/').chain(target.split('/')) {
                match step {
                    "" | "." => {}
                    ".." => drop(steps.pop()),
                    step => steps.push(step),
                }
            }
            let kind = kind.rsplit('/').next().unwrap_or_default().to_owned();
            links.push(Link { id: id.into_owned(), kind, part: steps.join("/") });
        }
        Ok(links)
    }
}

/// The opening tags of a document, in order.
pub struct Xml<'a> {
    reader: quick_xml::Reader<&'a [u8]>,
    pub path: &'a str,
    budget: &'a Budget,
    depth: usize,
    count: usize,
}

pub struct Tag<'a> {
    start: BytesStart<'a>,
    is_empty: bool,
}

impl Tag<'_> {
    pub fn name(&self) -> &str {
        self.start.local_name().into_inner()
    }

    /// The attributes as written, without their prefixes.
    pub fn attributes(&self) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
        let mut all = self.start.attributes();
        all.with_checks(false);
        all.map_while(Result::ok).map(|own| (own.key.local_name().into_inner(), own.value))
    }

    pub fn get(&self, name: &str) -> Option<Cow<'_, str>> {
        let (_, value) = self.attributes().find(|own| own.0 == name)?;
        if value.contains(['&', '_']) {
            Some(decoded(&quick_xml::escape::unescape(&value).ok()?).into())
        } else {
            Some(value)
        }
    }

    pub fn is_set(&self, name: &str) -> bool {
        self.get(name).is_some_and(|value| matches!(&*value, "1" | "true"))
    }
}

impl<'a> Xml<'a> {
    pub fn new<'p: 'a>(text: &'a str, package: &Package<'p>) -> Xml<'a> {
        Xml {
            reader: quick_xml::Reader::from_str(text),
            path: package.path,
            budget: package.budget,
            depth: 0,
            count: 0,
        }
    }

    fn event(&mut self) -> Result<Event<'a>> {
        self.count += 1;
        self.budget.tick(self.count)?;
        let event = self.reader.read_event().map_err(|_| damaged(self.path))?;
        match event {
            Event::Start(_) => self.depth += 1,
            Event::End(_) => self.depth = self.depth.saturating_sub(1),
            Event::Eof if self.depth > 0 => return Err(damaged(self.path)),
            _ => {}
        }
        Ok(event)
    }

    pub fn next(&mut self) -> Result<Option<Tag<'a>>> {
        self.next_from(0)
    }

    /// The next tag, unless the one that was opened at this depth closes first.
    pub fn next_from(&mut self, depth: usize) -> Result<Option<Tag<'a>>> {
        while self.depth >= depth {
            match self.event()? {
                Event::Start(start) => return Ok(Some(Tag { start, is_empty: false })),
                Event::Empty(start) => return Ok(Some(Tag { start, is_empty: true })),
                Event::Eof => break,
                _ => {}
            }
        }
        Ok(None)
    }

    /// The depth to give `next_from` for the tags inside the one just read.
    pub fn inside(&self, tag: &Tag) -> usize {
        self.depth + usize::from(tag.is_empty)
    }

    /// All the text inside the tag just read.
    pub fn text(&mut self, tag: &Tag) -> Result<Cow<'a, str>> {
        let (depth, mut text) = (self.inside(tag), Cow::from(""));
        while self.depth >= depth {
            text += match self.event()? {
                Event::Text(run) => run.xml10_content(),
                Event::CData(run) => run.into_inner(),
                Event::GeneralRef(name) => {
                    let whole = format!("&{};", &*name);
                    quick_xml::escape::unescape(&whole).map_err(|_| damaged(self.path))?.into_owned().into()
                }
                _ => continue,
            };
        }
        Ok(text)
    }

    /// The runs of a string, without the guides to their pronunciation.
    pub fn string(&mut self, tag: &Tag) -> Result<String> {
        let (depth, mut text) = (self.inside(tag), String::new());
        while let Some(inner) = self.next_from(depth)? {
            match inner.name() {
                "t" => text += &self.text(&inner)?,
                "rPh" => drop(self.text(&inner)?),
                _ => {}
            }
        }
        Ok(decoded(&text))
    }
}

/// Excel writes a control character as in `_x000D_`.
pub fn decoded(mut text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    while let Some((before, after)) = text.split_once("_x") {
        let digits = after.get(..5).and_then(|code| code.strip_suffix('_'));
        let code = digits.and_then(|digits| char::from_u32(u32::from_str_radix(digits, 16).ok()?));
        plain += before;
        plain += &code.map_or("_x".into(), String::from);
        text = if code.is_some() { &after[5..] } else { after };
    }
    plain + text
}
