//! Finds what would keep the library out of a program, or the program from running with it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use object::elf::{FileHeader64, SHT_DYNSYM};
use object::read::elf::{FileHeader, ProgramHeader, Sym};
use object::{NativeEndian, ReadCache};

use crate::commands::child;
use crate::process::elf::{self, Elf};
use crate::process::file::File;

/// The kernel follows no more interpreters than this, and reads no more of a script.
const MAX_INTERPRETERS: usize = 5;
const SCRIPT_HEAD_BYTES: usize = 256;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("is statically linked")]
    Static,
    #[error("is a 32-bit program")]
    ThirtyTwoBit,
    #[error("is for another architecture")]
    Foreign,
    #[error("does not use glibc")]
    OtherLibc,
    #[error("is setuid")]
    SetUser,
    #[error("is setgid")]
    SetGroup,
    #[error("has file capabilities")]
    Capabilities,
    #[error("uses AddressSanitizer, which must be loaded first")]
    Sanitizer,
}

/// The obstacle, and the program or interpreter that has it. A file that cannot be understood has
/// none: running it gives the better message.
pub fn find(mut program: PathBuf) -> Option<(PathBuf, Obstacle)> {
    for _ in 0..=MAX_INTERPRETERS {
        // Opening anything else, such as a pipe, could block.
        let metadata = program
            .metadata()
            .ok()
            .filter(|metadata| metadata.is_file())?;
        let file = File::open(&program).ok();
        match file.as_ref().and_then(interpreter_of_script) {
            Some(interpreter) => program = interpreter,
            None => {
                let obstacle = privilege(&program, metadata.mode()).or_else(|| linkage(&file?))?;
                return Some((program, obstacle));
            }
        }
    }
    None
}

fn interpreter_of_script(file: &File) -> Option<PathBuf> {
    let mut head = [0; SCRIPT_HEAD_BYTES];
    let length = file.read_at(&mut head, 0).ok()?;
    let line = head[..length]
        .strip_prefix(b"#!")?
        .split(|&byte| byte == b'\n')
        .next()?;
    let mut words = line
        .split(|byte| b" \t".contains(byte))
        .filter(|word| !word.is_empty())
        .map(OsStr::from_bytes);
    let interpreter = Path::new(words.next()?);
    let through_env = words
        .next()
        .filter(|_| interpreter.ends_with("env"))
        .and_then(child::find);
    Some(through_env.unwrap_or_else(|| interpreter.into()))
}

fn privilege(program: &Path, mode: u32) -> Option<Obstacle> {
    // Without the group's execute bit, this bit asks for mandatory locking.
    const SET_GROUP: u32 = libc::S_ISGID | libc::S_IXGRP;
    if mode & libc::S_ISUID != 0 {
        Some(Obstacle::SetUser)
    } else if mode & SET_GROUP == SET_GROUP {
        Some(Obstacle::SetGroup)
    } else {
        let capabilities = rustix::fs::getxattr(program, "security.capability", &mut [0u8; 64]);
        capabilities.ok().map(|_| Obstacle::Capabilities)
    }
}

fn linkage(file: &File) -> Option<Obstacle> {
    match Elf::read(file) {
        Ok(_) => {}
        Err(elf::Error::ThirtyTwoBit) => return Some(Obstacle::ThirtyTwoBit),
        Err(elf::Error::Foreign) => return Some(Obstacle::Foreign),
        Err(_) => return None,
    }
    let (data, endian) = (&ReadCache::new(file.reader()), NativeEndian);
    let header = FileHeader64::<NativeEndian>::parse(data).ok()?;
    let segments = header.program_headers(endian, data).ok()?;
    let Some(loader) = segments
        .iter()
        .find_map(|segment| segment.interpreter(endian, data).ok()?)
    else {
        return Some(Obstacle::Static);
    };
    if !Path::new(OsStr::from_bytes(loader))
        .file_name()?
        .as_bytes()
        .starts_with(b"ld-linux")
    {
        return Some(Obstacle::OtherLibc);
    }
    let symbols = header
        .sections(endian, data)
        .ok()?
        .symbols(endian, data, SHT_DYNSYM)
        .ok()?;
    let mut imports = symbols.iter().filter(|symbol| symbol.is_undefined(endian));
    imports
        .any(|symbol| symbols.symbol_name(endian, symbol) == Ok(b"__asan_init"))
        .then_some(Obstacle::Sanitizer)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn scripts_lead_to_their_interpreter_and_nonsense_to_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name: &str, content: &[u8]| {
            let path = folder.path().join(name);
            fs::write(&path, content).unwrap();
            path
        };
        let old = write("old", b"\x7fELF\x01\x01\x01");
        let script = |name, line: &str| {
            write(
                name,
                line.replace("DIR", folder.path().to_str().unwrap())
                    .as_bytes(),
            )
        };
        for file in [
            old.clone(),
            script("direct", "#!DIR/old -x\n"),
            script("nested", "#!/usr/bin/env DIR/direct"),
        ] {
            assert_eq!(find(file), Some((old.clone(), Obstacle::ThirtyTwoBit)));
        }
        let harmless = [
            script("loop", "#!DIR/loop\n"),
            script("shell", "#!/usr/bin/env sh\n"),
            write("cut", b"\x7fELF\x02"),
            write("empty", b""),
            folder.path().join("missing"),
        ];
        for file in harmless {
            assert_eq!(find(file), None);
        }
    }
}
