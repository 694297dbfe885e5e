//! Finds HotSpot in a process, and reads its threads, its classes and who owns its locks.

use std::sync::Arc;

use lockd_common::runtime::{ANCHOR, Path, Walk, past};
use lockd_common::source::SourceId;
use lockd_common::sources::hotspot::{Compression, ID, Layout, MONITOR, SORT};

use super::streams::Stream;
use super::structs::{EXPORTS, Structs};
use crate::model::{Unseen, text};
use crate::process::memory::{self, Memory};
use crate::sources::context::Context;
use crate::sources::runtime::{self, Recognition, Threads};

/// Those that have been run.
const VERSIONS: [u32; 3] = [17, 21, 25];
const HOTSPOT_OF_JAVA_8: u32 = 25;
const MOST_THREADS: u32 = 32_768;
const MOST_SUPERCLASSES: usize = 16;
const MOST_FIELD_BYTES: usize = 8192;
const MOST_NAME_BYTES: u16 = 512;
/// A monitor's owner, while that has it on its stack of locks.
const ANONYMOUS: u64 = 1;
const LOCK_STACK_ENTRIES: u32 = 8;

#[derive(Clone)]
pub struct Jvm {
    pub structs: Arc<Structs>,
    pub version: u32,
    pub layout: Layout,
    walk: Walk,
}

pub fn unseen(what: impl std::fmt::Display) -> Unseen {
    runtime::unseen(
        what,
        "Use Flight Recorder, or async-profiler's lock mode. `jstack` finds deadlocks.",
    )
}

pub fn recognise(cx: &Context) -> Recognition<Jvm> {
    let Some((library, bias)) = runtime::module(cx, |binary| binary.name == "libjvm.so") else {
        return Recognition::Absent;
    };
    let exports = EXPORTS.map(|name| {
        library
            .export(name)
            .map(|address| address.wrapping_add(bias))
    });
    if exports.contains(&None) {
        return Recognition::Refused(unseen("a JVM that is not HotSpot"));
    } else if !runtime::has_glibc(cx) {
        return Recognition::Refused(unseen("a JVM without glibc"));
    }
    let read = move |memory: &Memory| {
        Jvm::understand(
            memory,
            Structs::read(memory, exports.map(Option::unwrap_or_default))?,
        )
    };
    match memory::with(cx.pid(), read) {
        Ok(Some(Ok(jvm))) => Recognition::Known(jvm),
        Ok(Some(Err(what))) => Recognition::Refused(unseen(what)),
        _ => Recognition::Starting(unseen("a JVM that it cannot read")),
    }
}

impl Jvm {
    /// `None` while it starts. The error names a version that is not understood.
    pub fn understand(memory: &Memory, structs: Structs) -> Option<Result<Self, String>> {
        let version = memory.u32(structs.get("Abstract_VM_Version::_vm_major_version")?);
        let version = version.filter(|&version| version != 0)?;
        // Before Java 9, HotSpot had numbers of its own, and none for security updates.
        let is_javas = structs
            .get("Abstract_VM_Version::_vm_security_version")
            .is_some();
        match version {
            HOTSPOT_OF_JAVA_8 if !is_javas => Some(Err("Java 8".into())),
            _ if !is_javas => Some(Err("a Java before 8".into())),
            _ if VERSIONS.contains(&version) => Self::read(memory, structs, version).map(Ok),
            _ => Some(Err(format!("Java {version}"))),
        }
    }

    /// `None` until `java.lang.Thread` has been loaded, by which time the heap is laid out.
    fn read(memory: &Memory, structs: Structs, version: u32) -> Option<Self> {
        let thread_class =
            structs.get("vmClasses::_klasses[static_cast<int>(vmClassID::Thread_klass_knum)]")?;
        let thread_class = memory.word(thread_class).filter(|&class| class != 0)?;
        let flags = structs.flags(memory)?;
        let is_on = |flag: &str| flags.iter().any(|on| on == flag);
        let compression = |owner: &str, old: &str, flag| {
            let field = |name| structs.get(&format!("{owner}::{name}|{owner}::{old}.{name}"));
            Some(Compression {
                base: memory.word(field("_base")?)?,
                shift: memory.u32(field("_shift")?)?,
                is_on: is_on(flag).into(),
            })
        };
        let layout = Layout {
            objects: compression("CompressedOops", "_narrow_oop", "UseCompressedOops")?,
            classes: compression(
                "CompressedKlassPointers",
                "_narrow_klass",
                "UseCompressedClassPointers",
            )?,
            is_coloured: (is_on("UseZGC") && (version > 21 || is_on("ZGenerational"))).into(),
            has_compact_headers: is_on("UseCompactObjectHeaders").into(),
            state: structs.offset("JavaThread::_thread_state")?,
            pending_monitor: structs.offset("JavaThread::_current_pending_monitor")?,
            thread_object: structs.offset("JavaThread::_threadObj")?,
            blocker: 0,
            class_name: structs.offset("Klass::_name")?,
            symbol_text: structs.offset("Symbol::_body")?,
        };
        let walk = Walk {
            how: ANCHOR,
            tid: Path {
                via: structs.offset("JavaThread::_osthread|Thread::_osthread")?,
                at: structs.offset("OSThread::_thread_id")?,
            },
            first: Path::direct(structs.offset("JavaThread::_anchor")?),
            ..Walk::default()
        };
        let mut jvm = Self {
            structs: structs.into(),
            version,
            layout,
            walk,
        };
        jvm.layout.blocker = jvm.field_offset(memory, thread_class, "parkBlocker")?;
        Some(jvm)
    }

    /// The address of a field of the JVM's structure at `base`.
    pub fn at(&self, base: u64, field: &str) -> Option<u64> {
        Some(past(base, self.structs.offset(field)?))
    }

    pub fn word(&self, memory: &Memory, base: u64, field: &str) -> Option<u64> {
        memory.word(self.at(base, field)?)
    }

    fn symbol(&self, memory: &Memory, symbol: u64) -> Option<String> {
        let length = memory
            .u16(self.at(symbol, "Symbol::_length")?)?
            .min(MOST_NAME_BYTES);
        Some(text::clean(
            &memory.bytes(past(symbol, self.layout.symbol_text), length.into()),
        ))
    }

    /// The text of an entry of a constant pool.
    pub fn constant(&self, memory: &Memory, pool: u64, index: u32) -> Option<String> {
        let entries = self.at(pool, "ConstantPool")?;
        self.symbol(
            memory,
            memory.word(entries.wrapping_add(8 * u64::from(index)))? & !1,
        )
    }

    pub fn class_name(&self, memory: &Memory, class: u64) -> Option<String> {
        let name = self.symbol(memory, memory.word(past(class, self.layout.class_name))?)?;
        // A hidden class has its address after a plus sign, and a lambda's may have a number.
        let name = name.split('+').next()?;
        let name = name
            .find("$$Lambda")
            .map_or(name, |at| &name[..at + "$$Lambda".len()]);
        Some(name.replace('/', ".")).filter(|name| !name.is_empty())
    }

    pub fn class_name_of(&self, memory: &Memory, object: u64) -> Option<String> {
        self.class_name(memory, self.layout.class_of(object, |at| memory.word(at))?)
    }

    /// That of a Java field, in the objects of a class.
    fn field_offset(&self, memory: &Memory, class: u64, name: &str) -> Option<u32> {
        let classes = std::iter::successors(Some(class), |&class| {
            self.word(memory, class, "Klass::_super")
        });
        classes.take(MOST_SUPERCLASSES).find_map(|class| {
            let pool = self.word(memory, class, "InstanceKlass::_constants")?;
            let mut fields = self.fields(memory, class)?.into_iter();
            Some(
                fields
                    .find(|&(index, _)| {
                        self.constant(memory, pool, index).as_deref() == Some(name)
                    })?
                    .1,
            )
        })
    }

    /// The index of each one's name, and its offset.
    fn fields(&self, memory: &Memory, class: u64) -> Option<Vec<(u32, u32)>> {
        let array = self.word(
            memory,
            class,
            "InstanceKlass::_fieldinfo_stream|InstanceKlass::_fields",
        )?;
        let bytes = memory.bytes(past(array, 4), MOST_FIELD_BYTES);
        if self.version == 17 {
            let count = memory.u16(self.at(class, "InstanceKlass::_java_fields_count")?)?;
            let field = |bytes: &[u8; 12]| {
                let [_, name, _, _, low, high] =
                    bytemuck::pod_read_unaligned::<[u16; 6]>(bytes).map(u32::from);
                (name, (high << 16 | low) >> 2)
            };
            return Some(
                bytes
                    .as_chunks()
                    .0
                    .iter()
                    .take(count.into())
                    .map(field)
                    .collect(),
            );
        }
        let mut stream = Stream::new(&bytes, self.version);
        let (count, _injected) = (stream.number()?, stream.number()?);
        let field = |_| {
            let [name, _, offset, _, flags] = [(); 5].map(|()| stream.number());
            // An initial value, a generic signature and a contention group may follow.
            (0..(flags? & 0b10101).count_ones()).for_each(|_| _ = stream.number());
            name.zip(offset)
        };
        Some((0..count).map_while(field).collect())
    }

    /// The object of the monitor at this address.
    pub fn object_of_monitor(&self, memory: &Memory, monitor: u64) -> Option<u64> {
        self.layout
            .behind_handle(self.at(monitor, "ObjectMonitor::_object")?, |at| {
                memory.word(at)
            })
    }

    fn has_on_lock_stack(&self, memory: &Memory, thread: u64, object: u64) -> Option<bool> {
        let stack = self.at(thread, "JavaThread::_lock_stack")?;
        let (first, end) = (
            self.at(stack, "LockStack::_base[0]")?,
            past(thread, memory.u32(self.at(stack, "LockStack::_top")?)?),
        );
        let entries = (0..LOCK_STACK_ENTRIES).map(|index| past(first, 8 * index));
        Some(
            entries
                .take_while(|&entry| entry < end)
                .any(|entry| memory.word(entry) == Some(object)),
        )
    }

    /// Whether the thread is one of those that virtual threads run on.
    pub fn is_carrier(&self, memory: &Memory, thread: u64) -> bool {
        let object = self.layout.object_of(thread, |at| memory.word(at));
        object
            .and_then(|object| self.class_name_of(memory, object))
            .is_some_and(|name| name == "jdk.internal.misc.CarrierThread")
    }
}

/// The address in a lock's key.
pub fn address_in(key: u64) -> u64 {
    lockd_common::sleeps::lock_in(key) & !SORT
}

impl Threads for Jvm {
    const SOURCE: SourceId = ID;
    const TELLS_BY_ITSELF: bool = true;

    fn walk(&self) -> Walk {
        self.walk
    }

    fn records(&self, memory: &Memory) -> Vec<u64> {
        let read = || {
            let list = memory.word(self.structs.get("ThreadsSMRSupport::_java_thread_list")?)?;
            let count = memory
                .u32(self.at(list, "ThreadsList::_length")?)?
                .min(MOST_THREADS);
            let (mut threads, first) = (
                vec![0u64; count as usize],
                self.word(memory, list, "ThreadsList::_threads")?,
            );
            memory
                .fill(bytemuck::cast_slice_mut(&mut threads), first)
                .ok()?;
            Some(threads)
        };
        read().unwrap_or_default()
    }

    fn awaited(&self, memory: &Memory, record: u64, word: u64, _: u64) -> Option<(u64, u64)> {
        Some((self.layout.awaited(record, |at| memory.word(at))?, word))
    }

    fn object(&self, memory: &Memory, record: u64) -> Option<u64> {
        let (layout, read) = (&self.layout, |at| memory.word(at));
        let monitor = self.word(memory, record, "JavaThread::_current_waiting_monitor");
        let blocker = || layout.field(layout.object_of(record, read)?, layout.blocker, read);
        monitor.filter(|&monitor| monitor != 0).or_else(blocker)
    }

    /// Readers are not recorded.
    fn holder_for(&self, memory: &Memory, waiter: u64, threads: &[u64]) -> Option<u64> {
        let read = |address| memory.word(address);
        let key = self.layout.awaited(waiter, read).filter(|&key| key != 0)?;
        let (lock, mut threads) = (address_in(key), threads.iter().copied());
        if key & SORT != MONITOR {
            let offset = self.field_offset(
                memory,
                self.layout.class_of(lock, read)?,
                "exclusiveOwnerThread",
            )?;
            let owner = self.layout.field(lock, offset, read)?;
            return threads.find(|&thread| self.layout.object_of(thread, read) == Some(owner));
        }
        let owner = self
            .word(memory, lock, "ObjectMonitor::_owner")
            .filter(|&owner| owner != 0)?;
        let on_stack = self
            .word(memory, lock, "ObjectMonitor::_stack_locker")
            .filter(|_| owner == ANONYMOUS);
        let object = self.object_of_monitor(memory, lock);
        threads.find(|&thread| {
            let field = |name| self.word(memory, thread, name);
            let stack = field("JavaThread::_stack_base").zip(field("JavaThread::_stack_size"));
            let has =
                |address: u64| stack.is_some_and(|(base, size)| base.wrapping_sub(address) < size);
            let has_locked =
                || object.and_then(|object| self.has_on_lock_stack(memory, thread, object));
            match owner {
                ANONYMOUS => on_stack.is_some_and(has) || has_locked() == Some(true),
                _ => {
                    field("JavaThread::_monitor_owner_id").unwrap_or(thread) == owner || has(owner)
                }
            }
        })
    }
}
