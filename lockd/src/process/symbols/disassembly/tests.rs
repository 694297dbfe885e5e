//! Compares the walk with the true calls, at every instruction that a musl program executes.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use super::code::Code;
use super::rule::{self, Rule};
use crate::model::Location;
use crate::process::mappings::parse_vdso;
use crate::process::symbols::binary::Binary;
use crate::process::symbols::unwind::{Unwinding, Walker};

/// `source` is a file's name and its text.
fn compile(directory: &Path, source: (&str, &str), flags: &str) -> PathBuf {
    fs::write(directory.join(source.0), source.1).unwrap();
    let status = Command::new("musl-gcc")
        .current_dir(directory)
        .args(flags.split(' '))
        .arg(source.0)
        .status();
    assert!(status.expect("musl-tools is installed").success());
    directory.join("a.out")
}

fn open(path: impl AsRef<Path>) -> Arc<Binary> {
    let name = path.as_ref().file_name().unwrap().to_str().unwrap().into();
    Arc::new(Binary::read(crate::process::file::File::open(&path).unwrap(), name).unwrap())
}

struct Sample {
    registers: [u64; 4],
    /// The instruction, and the last byte of each call up to the one in `trace`.
    truth: Vec<u64>,
    stack: Vec<u8>,
}

struct Recording {
    samples: Vec<Sample>,
    files: Vec<(Range<u64>, u64, Arc<Binary>)>,
    walker: Walker,
    cache: Unwinding,
}

impl Recording {
    fn of(flags: &str, arguments: &[&str]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let source = ("single_step.c", include_str!("single_step.c"));
        let flags = format!("-O2 -fno-builtin -Wl,-z,now {flags}");
        let program = compile(directory.path(), source, &flags);
        let output = Command::new(program).args(arguments).output().unwrap();
        assert!(output.status.success(), "{}", output.status);

        let maps = String::from_utf8(output.stderr).unwrap();
        let vdso = maps.lines().map(str::as_bytes).find_map(parse_vdso);
        let (mut walker, mut files) = (Walker::new(vdso), Vec::new());
        for line in maps.lines() {
            let fields: Vec<_> = line.split([' ', '-']).collect();
            if let Some(path) = line.find('/').filter(|_| line.contains(" r-xp ")) {
                let [start, end, offset] =
                    [0, 1, 4].map(|index| u64::from_str_radix(fields[index], 16).unwrap());
                let binary = open(&line[path..]);
                let bias = binary.elf.bias(start, offset).unwrap();
                walker.add(&binary, start..end, bias);
                files.push((start..end, bias, binary));
            }
        }

        let mut samples = Vec::new();
        let (words, _) = output.stdout.as_chunks();
        let words: Vec<_> = words.iter().copied().map(u64::from_ne_bytes).collect();
        let mut rest = &words[..];
        while let Some((&[ip, sp, bp, depth, length], tail)) = rest.split_first_chunk() {
            let (returns, tail) = tail.split_at(depth as usize);
            let (stack, tail) = tail.split_at(length as usize);
            rest = tail;
            let calls = returns.iter().rev().map(|address| address - 1);
            samples.extend((depth > 0).then(|| Sample {
                registers: [ip, sp, bp, 0],
                truth: [ip].into_iter().chain(calls).collect(),
                stack: bytemuck::cast_slice(stack).to_vec(),
            }));
        }
        assert!(samples.len() > 2000, "{} samples", samples.len());
        Self {
            samples,
            files,
            walker,
            cache: Unwinding::default(),
        }
    }

    fn locate(&self, address: u64) -> Option<Location> {
        let (_, bias, binary) = self.files.iter().find(|file| file.0.contains(&address))?;
        Some(Location {
            code: Some(binary.clone()),
            address: address - bias,
        })
    }

    /// The frames in the vDSO count as one, since they have no names.
    fn in_files(&self, addresses: &[u64]) -> Vec<u64> {
        let known = |&address: &u64| self.locate(address).map_or(0, |_| address);
        let mut addresses: Vec<_> = addresses.iter().map(known).collect();
        addresses.dedup_by(|this, last| *this == 0 && *last == 0);
        addresses
    }

    fn names(&self, addresses: &[u64]) -> Vec<String> {
        let name = |&address: &u64| self.locate(address)?.call_site();
        let names = addresses.iter().map(name);
        names.map(Option::unwrap_or_default).collect()
    }

    /// Checks every sample, and returns the frames beyond `trace`, which all must share.
    fn outer_frames(&mut self) -> Vec<Location> {
        let mut outer = None;
        let mut wrong = Vec::new();
        for sample in &self.samples {
            let (walker, cache) = (&mut self.walker, &mut self.cache);
            let found = walker.walk(cache, sample.registers, &sample.stack, |_, _| {});
            let found = self.in_files(&Vec::from_iter(found.iter().map(|frame| frame.address)));
            let truth = self.in_files(&sample.truth);
            let rest = found.strip_prefix(&truth[..]);
            if rest.is_none_or(|rest| rest != *outer.get_or_insert_with(|| rest.to_vec())) {
                wrong.push(format!(
                    "{:?}, not {:?}",
                    self.names(&found),
                    self.names(&truth)
                ));
            }
        }
        let samples = self.samples.len();
        let first = wrong[..wrong.len().min(10)].join("\n");
        assert!(wrong.is_empty(), "{} of {samples}:\n{first}", wrong.len());
        let outer = outer.unwrap().into_iter();
        outer.map(|address| self.locate(address).unwrap()).collect()
    }
}

fn functions(frames: &[Location]) -> Vec<String> {
    let names = frames.iter().map(Location::function);
    names.map(Option::unwrap_or_default).collect()
}

fn runtime(frames: &[Location]) -> Vec<bool> {
    let agreed = |location: &Location| {
        assert_ne!(location.frames()[0].own, location.is_runtime());
        location.is_runtime()
    };
    frames.iter().map(agreed).collect()
}

#[test]
fn every_instruction_of_a_static_program_unwinds_to_the_start() {
    // `_start` and `__clone` are written in assembly, and their symbols have no size.
    let main = Recording::of("-static", &[]).outer_frames();
    assert_eq!(functions(&main), ["main", "libc_start_main_stage2", ""]);
    assert_eq!(runtime(&main), [false, true, true]);
    let thread = Recording::of("-static", &["thread"]).outer_frames();
    assert_eq!(functions(&thread), ["start", ""]);
    assert_eq!(runtime(&thread), [true, true]);
}

#[test]
fn every_instruction_unwinds_without_symbols() {
    for flags in ["-static -s", "-pie -s"] {
        let main = Recording::of(flags, &[]).outer_frames();
        assert_eq!(runtime(&main), [false, true, true], "{flags}");
        let thread = Recording::of(flags, &["thread"]).outer_frames();
        assert_eq!(runtime(&thread), [true, true], "{flags}");
    }
}

#[test]
fn a_program_without_tables_unwinds_and_stays_its_own() {
    for pointers in ["-fomit-frame-pointer", "-fno-omit-frame-pointer"] {
        let flags = format!("-static -fno-asynchronous-unwind-tables {pointers}");
        let main = Recording::of(&flags, &[]).outer_frames();
        assert_eq!(functions(&main), ["main", "libc_start_main_stage2", ""]);
        assert_eq!(runtime(&main[..2]), [false, true]);
    }
}

/// For a thread that slept before lockd came, `/proc` gives no frame pointer.
#[test]
fn the_lock_functions_unwind_from_ip_and_sp_alone() {
    for flags in ["-static -s", "-pie"] {
        let mut recording = Recording::of(flags, &["thread"]);
        let all = std::mem::take(&mut recording.samples);
        let in_use_locks = all[0].truth[1];
        for mut sample in all {
            if sample.truth.last() == Some(&in_use_locks) && sample.truth.len() > 2 {
                sample.registers[2] = 0;
                let in_file = recording.locate(sample.truth[0]).is_some();
                recording.samples.extend(in_file.then_some(sample));
            }
        }
        assert_eq!(recording.outer_frames().len(), 2);
    }
}

/// A function's locals keep whatever earlier calls left there.
#[test]
fn an_old_return_address_on_top_of_the_stack_does_not_mislead_in_the_vdso() {
    let mut recording = Recording::of("-static", &[]);
    let mut planted = 0;
    for mut sample in std::mem::take(&mut recording.samples) {
        let [ip, sp, bp, _] = sample.registers;
        let top = u64::from_ne_bytes(*sample.stack.first_chunk().unwrap());
        let is_needed = sp == bp || top == bp || top == sample.truth[1] + 1;
        if recording.locate(ip).is_none() && !is_needed {
            let old = recording.in_files(&sample.truth)[1] + 1;
            sample.stack[..8].copy_from_slice(&old.to_ne_bytes());
            planted += 1;
        }
        recording.samples.push(sample);
    }
    assert!(planted > 20, "{planted}");
    assert_eq!(recording.outer_frames().len(), 3);
}

#[test]
fn code_that_never_leaves_has_no_rule_and_costs_no_more_than_the_budget() {
    let directory = tempfile::tempdir().unwrap();
    let source = ".globl _start\n_start: push %rax\njz _start\npush %rax\njmp _start\n";
    let binary = open(compile(
        directory.path(),
        ("loop.s", source),
        "-static -nostdlib",
    ));
    let text = binary
        .elf
        .segments
        .iter()
        .find(|segment| segment.executable);
    for ip in [text.unwrap().address, 0, u64::MAX] {
        let mut code = Code::new(&binary, 1000);
        assert_eq!(rule::derive(&mut code, ip, false), Rule::UNKNOWN);
    }
}
