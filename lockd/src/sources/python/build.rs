//! Finds CPython in a process, and where that build keeps things.
//!
//! From 3.13, the runtime starts with a table of its own offsets, `_Py_DebugOffsets`. The offsets of
//! older versions, and the places in that table, are those of each version's headers.

use lockd_common::runtime::{LIST, Path, Walk, past, untagged};
use lockd_common::sleeps::lock_in;
use lockd_common::source::SourceId;
use lockd_common::sources::python::{self, Layout, SEARCHED_WORDS};

use super::Interpreter;
use crate::model::Unseen;
use crate::process::memory::{self, Memory};
use crate::process::symbols::Binary;
use crate::sources::context::Context;
use crate::sources::runtime::{self, Recognition, Threads};
use crate::sources::survey::Retries;

const RUNTIME: &str = "_PyRuntime";
const MOST_THREADS: usize = 32_768;
const MOST_INTERPRETERS: usize = 1024;
/// In a thread state: the next, and the interpreter.
const NEXT_THREAD: u32 = 8;
const INTERPRETER: u32 = 16;
/// A thread has a state in each interpreter that it has entered. From 3.12, this flag marks the one
/// that it is in, which is also the one that the kernel programs find.
const IS_CURRENT: u32 = 8;

/// The fields that differ between builds.
#[derive(Clone, Copy)]
struct Offsets {
    /// In the runtime.
    interpreters: u32,
    /// In an interpreter. `gil` is a pointer, but in 3.11 it is the GIL itself, in the runtime.
    next_interpreter: u32,
    threads: u32,
    gil: u32,
    /// In a thread state. Before 3.13, `frame` is in the structure that `cframe` points to.
    tid: u32,
    frame: u32,
    /// In a frame.
    previous: u32,
    code: u32,
    instruction: u32,
    /// In a code object.
    first_line: u32,
    bytecode: u32,
    /// In an ASCII string.
    text: u32,
}

const CFRAME: u32 = 56;
/// In a code object, in every version.
const CODE_FILE: u32 = 112;
pub const QUALIFIED_NAME: u32 = 128;
pub const LINE_TABLE: u32 = 136;

/// In the order of [`Offsets`], by minor version.
const FIXED: [(u8, [u32; 12]); 2] = [
    (11, [40, 0, 16, 360, 160, 8, 48, 32, 56, 72, 184, 48]),
    (12, [40, 0, 72, 384, 144, 0, 8, 0, 56, 68, 192, 40]),
];
/// Where `_Py_DebugOffsets` has each.
const LISTED: [(u8, [u32; 12]); 3] = [
    (
        13,
        [40, 64, 72, 112, 200, 184, 232, 240, 248, 312, 344, 560],
    ),
    (
        14,
        [40, 64, 72, 120, 224, 208, 256, 264, 272, 352, 384, 640],
    ),
    (
        15,
        [40, 64, 72, 120, 248, 208, 320, 328, 336, 416, 448, 736],
    ),
];

#[derive(Clone, Copy)]
pub struct Build {
    pub layout: Layout,
    pub minor: u8,
    runtime: u64,
    offsets: Offsets,
}

pub fn unseen(what: impl std::fmt::Display) -> Unseen {
    runtime::unseen(
        what,
        "Use `py-spy record --gil`, or a build of CPython that lockd's manual lists.",
    )
}

pub(super) fn recognise(cx: &Context) -> Recognition<Interpreter> {
    let may_have_it = |binary: &Binary| {
        binary.name == cx.target.executable || binary.name.starts_with("libpython")
    };
    let Some((module, bias)) = runtime::module(cx, |binary| {
        may_have_it(binary) && binary.export(RUNTIME).is_some()
    }) else {
        return match runtime::module(cx, |binary| {
            may_have_it(binary) && binary.export("Py_Initialize").is_some()
        }) {
            Some((binary, _)) => {
                Recognition::Refused(unseen(format!("{}, a Python before 3.11", binary.name)))
            }
            None => Recognition::Absent,
        };
    };
    let locate = |name| Some(module.export(name)?.wrapping_add(bias));
    let Some((runtime, version)) = locate(RUNTIME).zip(locate("Py_Version")) else {
        return Recognition::Refused(unseen(format!("{}, a Python before 3.11", module.name)));
    };
    let read = move |memory: &Memory| Build::read(memory, runtime, memory.u32(version)?);
    match memory::with(cx.pid(), read) {
        Ok(Some(Ok(build))) if !runtime::has_glibc(cx) => {
            Recognition::Refused(unseen(format!("CPython 3.{} without glibc", build.minor)))
        }
        Ok(Some(Ok(build))) => Recognition::Known(Interpreter {
            build,
            module,
            places: Default::default(),
            look_at: 0,
        }),
        Ok(Some(Err(what))) => Recognition::Refused(unseen(what)),
        _ => Recognition::Starting(unseen("a CPython that it cannot read")),
    }
}

impl Build {
    /// The error names a build that is not understood.
    pub fn read(memory: &Memory, runtime: u64, version: u32) -> Option<Result<Self, String>> {
        let [major, minor, micro, level] = version.to_be_bytes();
        let refuse = |what: &str| Some(Err(format!("CPython {major}.{minor}.{micro}{what}")));
        let find = |table: &[(u8, [u32; 12])]| {
            table
                .iter()
                .find(|row| (3, row.0) == (major, minor))
                .map(|row| row.1)
        };
        let mut fields = match (find(&FIXED), find(&LISTED)) {
            _ if level != 0xf0 => return refuse(", which is no final release"),
            (Some(fields), _) | (_, Some(fields)) => fields,
            _ => return refuse(""),
        };
        if minor >= 13 {
            (memory.read(runtime).ok()? == *b"xdebugpy").then_some(())?;
            if memory.word(past(runtime, 16))? != 0 {
                return refuse(" without a GIL");
            }
            for field in &mut fields {
                *field = memory.u32(past(runtime, *field))?;
            }
        }
        let [
            interpreters,
            next_interpreter,
            threads,
            gil,
            tid,
            frame,
            previous,
            code,
            instruction,
            first_line,
            bytecode,
            text,
        ] = fields;
        let offsets = Offsets {
            interpreters,
            next_interpreter,
            threads,
            gil,
            tid,
            frame,
            previous,
            code,
            instruction,
            first_line,
            bytecode,
            text,
        };
        let layout = Layout {
            only_gil: if minor == 11 {
                past(runtime, offsets.gil)
            } else {
                0
            },
            gil: Path {
                via: INTERPRETER,
                at: offsets.gil,
            },
            code_file: CODE_FILE,
            code_name: QUALIFIED_NAME,
            ascii: offsets.text.into(),
        };
        let build = Self {
            layout,
            minor,
            runtime,
            offsets,
        };
        build.is_running(memory)?.then_some(Ok(build))
    }

    /// Whether the GIL is where it should be: it has an interval, and a flag for "locked".
    fn is_running(&self, memory: &Memory) -> Option<bool> {
        let thread = *self.records(memory).first()?;
        let gil = self.layout.gil_of(thread, |at| memory.word(at))?;
        Some((1..1 << 32).contains(&memory.word(gil)?) && memory.u32(past(gil, 16))? <= 1)
    }

    /// The offsets of the first line's number and of the bytecode, in a code object.
    pub fn code_offsets(&self) -> (u32, u32) {
        (self.offsets.first_line, self.offsets.bytecode)
    }
}

impl Threads for Build {
    const SOURCE: SourceId = python::ID;
    const TELLS_BY_ITSELF: bool = false;

    fn walk(&self) -> Walk {
        let mut first = Path::direct(self.offsets.frame);
        if self.minor < 13 {
            first.via = CFRAME;
        }
        Walk {
            how: LIST,
            next: self.offsets.previous,
            code: self.offsets.code,
            position: self.offsets.instruction,
            tid: Path::direct(self.offsets.tid),
            first,
        }
    }

    /// Those of every interpreter, the newest first.
    fn records(&self, memory: &Memory) -> Vec<u64> {
        let field = |base, offset| {
            memory
                .word(past(base, offset))
                .filter(|&pointer| pointer != 0)
        };
        let Offsets {
            interpreters,
            next_interpreter,
            threads,
            ..
        } = self.offsets;
        let list = |first, next| std::iter::successors(first, move |&node| field(node, next));
        let flags = if self.minor == 12 { 24 } else { 32 };
        let is_current = |&thread: &u64| {
            self.minor == 11
                || memory
                    .u32(past(thread, flags))
                    .is_some_and(|flags| flags & IS_CURRENT != 0)
        };
        list(field(self.runtime, interpreters), next_interpreter)
            .take(MOST_INTERPRETERS)
            .flat_map(|interpreter| list(field(interpreter, threads), NEXT_THREAD))
            .take(MOST_THREADS)
            .filter(is_current)
            .collect()
    }

    fn awaited(&self, memory: &Memory, record: u64, word: u64, stack: u64) -> Option<(u64, u64)> {
        let read = |address| memory.word(address);
        if let Some((gil, is_signalled)) = self.layout.in_gil(record, word, read) {
            return Some((gil, if is_signalled { word } else { 0 }));
        } else if self.layout.awaits_signal(&self.walk(), record, read)? {
            return Some((0, 0));
        }
        let mut on_stack =
            (0..SEARCHED_WORDS as u32).map_while(|index| read(past(stack, 8 * index)));
        let key = match python::parked_on(word, stack, read) {
            Some(object) => python::key_of(object, read).unwrap_or(0),
            None => python::key_of(
                on_stack.find(|&object| python::owns(object, word, read))?,
                read,
            )?,
        };
        Some((key, word))
    }

    /// The first argument of its innermost function, which in `threading.py` is the condition.
    fn object(&self, memory: &Memory, record: u64) -> Option<u64> {
        let read = |address| memory.word(address);
        self.layout
            .awaits_signal(&self.walk(), record, read)?
            .then_some(())?;
        let frame = read(self.walk().first.from(record, read)?)?;
        read(past(frame, if self.minor < 14 { 72 } else { 80 })).map(untagged)
    }

    /// A waiter for the GIL wakes every few milliseconds. The GIL counts the times that it changes hands.
    fn retries(&self, memory: &Memory, key: u64) -> Retries {
        const SWITCH_NUMBER: u32 = 24;
        let gil = (key & python::SORT == python::GIL).then_some(lock_in(key) & !python::SORT);
        (gil.and_then(|gil| memory.word(past(gil, SWITCH_NUMBER))))
            .map_or(Retries::Seldom, Retries::While)
    }
}
