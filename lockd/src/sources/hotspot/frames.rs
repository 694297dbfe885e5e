//! Walks the Java frames in a copy of a stack. Compiled frames have a known size, and interpreted ones
//! a frame pointer.

use std::hash::Hash;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use lockd_common::runtime::FRAMES;

use super::code::Blob;
use super::jvm::Jvm;
use crate::model::{Location, Trace};
use crate::process::memory::{self, Memory};
use crate::sources::context::Context;
use crate::sources::runtime::{self, Cache};
use crate::sources::source::RawStack;

/// Below an interpreted frame's pointer: its caller's stack pointer, its method and its bytecode.
const CALLER_SP: u64 = 8;
const METHOD: u64 = 24;
const BYTECODE: u64 = 64;
/// Below that of the frame through which the JVM calls Java: its record of the Java frames before.
const CALL_WRAPPER: u64 = 48;

const INITIALISER: &str = "InstanceKlass::initialize_impl";

pub struct Walker {
    jvm: Jvm,
    code: Range<u64>,
    /// Where a Java method that the JVM has called returns to.
    call_stub: u64,
    /// A worker that has hung may keep it.
    known: Arc<Mutex<Known>>,
}

#[derive(Default)]
struct Known {
    blobs: Cache<u64, Option<Blob>>,
    /// By method and bytecode.
    interpreted: Cache<(u64, u64), Option<Location>>,
}

/// One walk, which goes by what is known if there is no `memory`.
struct Walk<'a> {
    jvm: &'a Jvm,
    code: &'a Range<u64>,
    call_stub: u64,
    known: &'a mut Known,
    memory: Option<&'a Memory>,
    stack: RawStack<'a>,
    /// It has met something that is not known, or not lately.
    is_stale: bool,
}

impl Walker {
    pub fn new(jvm: &Jvm, memory: &Memory) -> Option<Self> {
        Some(Self {
            code: jvm.code_cache(memory)?,
            call_stub: memory.word(jvm.structs.get("StubRoutines::_call_stub_return_address")?)?,
            jvm: jvm.clone(),
            known: Arc::default(),
        })
    }

    pub fn name_frames(&self, cx: &mut Context, stack: RawStack, native: Trace) -> Trace {
        let java = self
            .start(cx, stack)
            .map(|start| self.walk(cx.pid(), stack, start));
        let Some(java) = java.filter(|java| !java.is_empty()) else {
            return native;
        };
        // The JVM's own functions say nothing to a Java programmer.
        let jvm = runtime::module(cx, |binary| binary.name == "libjvm.so").map(|module| module.0);
        let is_outside = |location: &&Location| {
            location.code.is_some() && jvm.as_ref().is_some_and(|jvm| !jvm.places.has(location))
        };
        // But for the one that shows which threads initialise a class, and which wait for them.
        let initialises =
            |location: &&Location| location.function().is_some_and(|name| name == INITIALISER);
        let outside = native.iter().take_while(is_outside);
        let is_inside =
            |location: &&Location| jvm.as_ref().is_some_and(|jvm| jvm.places.has(location));
        let inside = native
            .iter()
            .skip(outside.clone().count())
            .take_while(is_inside);
        (outside.chain(inside.filter(initialises)).cloned())
            .chain(java)
            .collect()
    }

    /// The instruction, stack and frame pointers of the innermost Java frame. A thread that leaves
    /// Java code notes them in its anchor, unless it will be right back.
    fn start(&self, cx: &mut Context, stack: RawStack) -> Option<[u64; 3]> {
        match *stack.frames {
            [sp, ip, fp, ..] if sp != 0 => from_anchor(stack, [sp, ip, fp]),
            _ if self.code.contains(&stack.registers[0]) => stack.registers.first_chunk().copied(),
            _ => cx
                .registers(stack)
                .into_iter()
                .find(|frame| self.code.contains(&frame[0])),
        }
    }

    pub fn walk(&self, pid: u32, stack: RawStack, start: [u64; 3]) -> Vec<Location> {
        let (jvm, code, call_stub, known) = (
            self.jvm.clone(),
            self.code.clone(),
            self.call_stub,
            self.known.clone(),
        );
        let walk = move |stack: RawStack, memory: Option<&Memory>| {
            let (jvm, code, known) = (&jvm, &code, &mut *known.try_lock().ok()?);
            let mut walk = Walk {
                jvm,
                code,
                call_stub,
                known,
                memory,
                stack,
                is_stale: false,
            };
            Some((walk.from(start), walk.is_stale))
        };
        let Some((places, is_stale)) = walk(stack, None) else {
            return Vec::new();
        };
        if !is_stale {
            return places;
        }
        let (registers, bytes) = (stack.registers, stack.bytes.to_vec());
        let read = memory::with(pid, move |memory| {
            let stack = RawStack {
                registers,
                bytes: &bytes,
                kernel: &[],
                frames: &[],
                asleep: None,
            };
            walk(stack, Some(memory))
        });
        read.ok().flatten().map_or(places, |read| read.0)
    }
}

fn from_anchor(stack: RawStack, [sp, ip, fp]: [u64; 3]) -> Option<[u64; 3]> {
    let ip = if ip == 0 {
        stack.word(sp.wrapping_sub(8))?
    } else {
        ip
    };
    Some([ip, sp, fp])
}

impl Walk<'_> {
    fn from(&mut self, mut registers: [u64; 3]) -> Vec<Location> {
        let mut places = Vec::new();
        for _ in 0..2 * FRAMES {
            match self.step(registers, &mut places) {
                Some(caller) if places.len() < FRAMES && caller[1] >= registers[1] => {
                    registers = caller
                }
                _ => break,
            }
        }
        places
    }

    /// Adds the frame's place, and returns its caller's registers.
    fn step(&mut self, [ip, sp, fp]: [u64; 3], places: &mut Vec<Location>) -> Option<[u64; 3]> {
        let (stack, jvm) = (self.stack, self.jvm);
        let below = |base: u64, offset| stack.word(base.wrapping_sub(offset));
        if ip == self.call_stub {
            let anchor = jvm.at(below(fp, CALL_WRAPPER)?, "JavaCallWrapper::_anchor")?;
            let [sp, ip, fp] = [0, 8, 16].map(|offset| stack.word(anchor.wrapping_add(offset)));
            return from_anchor(stack, [sp?, ip?, fp?]);
        }
        self.code.contains(&ip).then_some(())?;
        let above = |top: u64| Some([below(top, 8)?, top, below(top, 16)?]);
        match self.recall(
            |known| &mut known.blobs,
            ip,
            |memory| jvm.blob_at(memory, ip),
        )? {
            Blob::Interpreter => {
                let (method, bytecode) = (below(fp, METHOD)?, below(fp, BYTECODE)?);
                let read = |memory: &Memory| jvm.interpreted(memory, method, bytecode);
                places.extend(self.recall(
                    |known| &mut known.interpreted,
                    (method, bytecode),
                    read,
                ));
                let [ip, _, caller_fp] = above(fp.wrapping_add(16))?;
                Some([ip, below(fp, CALLER_SP)?, caller_fp])
            }
            Blob::Compiled { frame_bytes, place } => {
                places.extend(place);
                let whole = above(sp.wrapping_add(frame_bytes)).filter(|_| frame_bytes != 0);
                // The innermost frame may be half built or half gone, and a stub's has no size.
                let bare = stack.word(sp).map(|ip| [ip, sp.wrapping_add(8), fp]);
                let others = [bare, above(sp.wrapping_add(16)), above(fp.wrapping_add(16))];
                let is_sure = frame_bytes != 0 && sp != stack.registers[1];
                let mut callers = whole
                    .into_iter()
                    .chain(others.into_iter().flatten().filter(|_| !is_sure));
                callers.find(|caller| self.code.contains(&caller[0]))
            }
        }
    }

    fn recall<K: Copy + Eq + Hash, V: Clone>(
        &mut self,
        cache: fn(&mut Known) -> &mut Cache<K, Option<V>>,
        key: K,
        read: impl FnOnce(&Memory) -> Option<V>,
    ) -> Option<V> {
        let cache = cache(self.known);
        if !cache.is_fresh(&key) {
            self.is_stale = true;
            // The process may have gone.
            if let Some(value) = self.memory.map(read)
                && (value.is_some() || cache.get(&key).is_none())
            {
                cache.insert(key, value);
            }
        }
        cache.get(&key)?.clone()
    }
}
