//! The one door to the file system. It applies the session's policy, unpacks gzip and decodes text.

use std::borrow::Cow;
use std::io::{ErrorKind, Read, Write};
use std::path::{Component, Path, PathBuf};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::base::error::{Cause, Error, Result};
use crate::base::phrase;
use crate::base::source::File;

/// The most that one file may hold, after unpacking.
pub const MOST_BYTES: u64 = 1 << 30;

/// Which files a session may touch.
#[derive(Clone, Debug, Default)]
pub enum Files {
    #[default]
    None,
    /// Those in this folder and below it.
    Under(PathBuf),
    #[cfg(feature = "cli")]
    Anywhere,
    /// Those that the inner policy allows, with a copy kept of each that is read.
    #[cfg(feature = "python")]
    Copying(Box<Files>, std::sync::Arc<std::sync::Mutex<Vec<File>>>),
    /// Only these copies.
    #[cfg(feature = "python")]
    Copies(Vec<File>),
}

impl Files {
    /// Where a script's path leads, if the session may go there.
    fn locate(&self, folder: &Path, path: &str) -> Result<PathBuf> {
        let joined = folder.join(path.replace('\\', "/"));
        match self {
            Files::None => Err(Error::new(format!("this session may not use files, and the script names \"{path}\""))
                .with_hint("give the session a root folder")),
            Files::Under(root) if !root.is_dir() => {
                Err(Error::new(format!("the session's root is not a folder, and the script names \"{path}\""))
                    .with_hint("make the folder, or correct its path"))
            }
            Files::Under(root) => {
                let full = root.join(joined);
                // Links are followed as far as the path exists. What lies beyond must only descend.
                let known = full
                    .ancestors()
                    .find_map(|above| Some((above.canonicalize().ok()?, full.strip_prefix(above).ok()?)));
                let descends = |rest: &Path| rest.components().all(|part| matches!(part, Component::Normal(_)));
                match known.zip(root.canonicalize().ok()) {
                    Some(((real, rest), root)) if real.starts_with(&root) && descends(rest) => Ok(full),
                    _ => Err(Error::new(format!("\"{path}\" is outside the session's folder"))
                        .with_hint("move the file into it")),
                }
            }
            #[cfg(feature = "cli")]
            Files::Anywhere => Ok(joined),
            #[cfg(feature = "python")]
            Files::Copying(inner, _) => inner.locate(folder, path),
            #[cfg(feature = "python")]
            Files::Copies(_) => Files::None.locate(folder, path),
        }
    }

    /// The identity of the file at a path, if there is one.
    pub fn identity(&self, folder: &Path, path: &str) -> Option<PathBuf> {
        self.locate(folder, path).ok()?.canonicalize().ok()
    }

    /// Whether a file is sure to be read and parsed well within a second.
    pub fn is_small(&self, folder: &Path, path: &str) -> bool {
        let is_packed = [".gz", ".xls"].iter().any(|ending| path.to_ascii_lowercase().contains(ending));
        let about = self.locate(folder, path).ok().and_then(|full| full.metadata().ok());
        about.is_some_and(|about| about.is_file() && about.len() < if is_packed { 1 << 18 } else { 1 << 24 })
    }

    pub fn read(&self, folder: &Path, path: &str) -> Result<File> {
        let cut = [".xlsx#", ".xlsm#"]
            .iter()
            .find_map(|ending| path.to_ascii_lowercase().find(ending))
            .map(|at| at + ".xlsx".len());
        let (path, sheet) = cut.map_or((path, None), |at| (&path[..at], Some(path[at + 1..].to_owned())));
        let name = folder.join(path).to_string_lossy().into_owned();
        #[cfg(feature = "python")]
        if let Files::Copies(copies) = self
            && let Some(copy) = copies.iter().find(|copy| copy.name == name)
        {
            return Ok(File { sheet, ..copy.clone() });
        }
        let full = self.locate(folder, path)?;
        let failed = |error: std::io::Error| unreadable(path, &full, &error);
        let mut bytes = Vec::new();
        let file = std::fs::File::open(&full).map_err(failed)?;
        let size = file.metadata().map_or(0, |about| about.len());
        if size <= MOST_BYTES {
            bytes.reserve_exact(size as usize + 1);
            file.take(MOST_BYTES + 1).read_to_end(&mut bytes).map_err(failed)?;
        }
        if size.max(bytes.len() as u64) > MOST_BYTES {
            return Err(too_large(path));
        }
        if bytes.starts_with(&[0x1f, 0x8b]) {
            bytes = unpack(&bytes, path)?;
        }
        let file = File { name, identity: full.canonicalize().unwrap_or(full), bytes, sheet };
        #[cfg(feature = "python")]
        if let Files::Copying(_, copies) = self {
            copies.lock().unwrap_or_else(std::sync::PoisonError::into_inner).push(file.clone());
        }
        Ok(file)
    }

    /// Replaces a file in one step, unless it is one of those in `read`.
    pub fn write(&self, folder: &Path, path: &str, content: &[u8], read: &[PathBuf]) -> Result<()> {
        let full = self.locate(folder, path)?;
        let full = full.canonicalize().unwrap_or(full);
        if read.contains(&full) {
            return Err(Error::new(format!("\"{path}\" is read by this script, so it will not be overwritten"))
                .with_hint("write to another file"));
        }
        let write = || -> std::io::Result<()> {
            let mut builder = tempfile::Builder::new();
            #[cfg(unix)]
            builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
            let mut draft =
                builder.tempfile_in(full.parent().filter(|p| *p != Path::new("")).unwrap_or(Path::new(".")))?;
            if let Ok(old) = full.metadata() {
                if !old.is_file() || old.permissions().readonly() {
                    return Err(if old.is_dir() { ErrorKind::IsADirectory } else { ErrorKind::PermissionDenied }.into());
                }
                draft.as_file().set_permissions(old.permissions())?;
            }
            draft.write_all(content)?;
            draft.as_file().sync_all()?;
            draft.persist(&full).map(drop).map_err(|failure| failure.error)
        };
        write().map_err(|error| {
            let cause =
                if error.kind() == ErrorKind::NotFound { "no such folder".into() } else { error.kind().to_string() };
            Error::new(format!("cannot write \"{path}\": {cause}"))
                .with_hint("check that its folder exists, and that you may write there")
        })
    }
}

fn unpack(packed: &[u8], path: &str) -> Result<Vec<u8>> {
    const KEPT_AT_FIRST: u64 = 64 << 20;
    let damaged = |_| Error::new(format!("\"{path}\" is a damaged gzip file")).with_hint("fetch it or pack it again");
    let (mut reader, mut bytes) = (flate2::read::MultiGzDecoder::new(packed), Vec::new());
    (&mut reader).take(KEPT_AT_FIRST).read_to_end(&mut bytes).map_err(damaged)?;
    // The rest is measured before it is kept, so a file that expands without end costs no memory.
    let rest = std::io::copy(&mut reader.take(MOST_BYTES), &mut std::io::sink()).map_err(damaged)?;
    if bytes.len() as u64 + rest > MOST_BYTES {
        return Err(too_large(path));
    }
    if rest > 0 {
        bytes.clear();
        flate2::read::MultiGzDecoder::new(packed).read_to_end(&mut bytes).map_err(damaged)?;
    }
    Ok(bytes)
}

pub fn too_large(path: &str) -> Error {
    Error::new(format!("\"{path}\" is past the limit of 1 GB for one file, unpacked")).with_hint("split it")
}

fn unreadable(path: &str, full: &Path, error: &std::io::Error) -> Error {
    if error.kind() != ErrorKind::NotFound {
        return Error::new(format!("cannot read \"{path}\": {}", error.kind()))
            .with_hint("name a file that you may read");
    }
    let folder = full.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten().take(10_000);
    let names: Vec<String> = entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    let hint =
        phrase::did_you_mean(&full.file_name().unwrap_or_default().to_string_lossy(), names.iter().map(String::as_str));
    Error::new(format!("there is no file \"{path}\""))
        .caused_by(if hint.is_some() { Cause::Misspelt } else { Cause::Absent })
        .with_hint(hint.unwrap_or("a path in a script is relative to that script".into()))
}

impl File {
    /// About how much memory it takes to split the file into cells or words.
    pub fn bytes_to_read(&self) -> f64 {
        8.0 * self.bytes.len() as f64
    }

    /// The folder that the file's own paths are relative to.
    pub fn folder(&self) -> PathBuf {
        Path::new(&self.name).parent().map(Path::to_owned).unwrap_or_default()
    }

    /// The extension in lower case, after any `.gz` is taken off.
    pub fn extension(&self) -> String {
        let name = self.name.to_lowercase();
        Path::new(name.trim_end_matches(".gz")).extension().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Windows-1252 is seldom valid as UTF-8, so text that mostly is has been damaged, and would come out garbled.
    fn legacy_text(&self) -> Result<Cow<'_, str>> {
        let wide = |chunk: std::str::Utf8Chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        let stray = self.bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
        if self.bytes.utf8_chunks().map(wide).sum::<usize>() <= stray {
            return Ok(WINDOWS_1252.decode_without_bom_handling(&self.bytes).0);
        }
        let line = 1 + self.bytes.utf8_chunks().next().map_or(0, |chunk| chunk.valid().matches('\n').count());
        Err(Error::new(format!("\"{}\" is UTF-8, but line {line} has a character in another encoding", self.name))
            .with_hint("type that character again, and save the file as UTF-8"))
    }

    /// The content as UTF-8 or UTF-16, or failing those as Windows-1252.
    pub fn text(&self) -> Result<Cow<'_, str>> {
        let bytes = &self.bytes[..];
        let head = &bytes[..bytes.len().min(400)];
        let zeros =
            |parity: usize| 4 * head.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count() > head.len();
        let text = match Encoding::for_bom(bytes) {
            Some((encoding, mark)) => encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]),
            None if zeros(0) != zeros(1) => {
                (if zeros(1) { UTF_16LE } else { UTF_16BE }).decode_without_bom_handling_and_without_replacement(bytes)
            }
            None => Some(str::from_utf8(bytes).map(Cow::from).or_else(|_| self.legacy_text())?),
        };
        text.filter(|text| !text.contains('\0')).ok_or_else(|| {
            Error::new(format!("\"{}\" is not text, or it is damaged", self.name)).with_hint("save it as UTF-8 text")
        })
    }
}
