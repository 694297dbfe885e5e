//! Finds Go in a file, and the places in its runtime that are probed and read.

use std::ops::RangeInclusive;
use std::sync::Arc;

use lockd_common::selectors::ExeKey;
use lockd_common::sources::go::ProcessState;

use super::goroutines::Layout;
use super::table::{Function, Table};
use crate::bpf::uprobes::{Probes, Scope, Uprobes};
use crate::model::{Code as _, text};
use crate::process::sections::Sections;
use crate::process::symbols::Binary;

/// The minor versions that have been run.
const VERSIONS: RangeInclusive<u32> = 19..=26;
/// The runtime's functions come early.
const SEARCHED_FUNCTIONS: usize = 8192;
const MOST_FUNCTION_BYTES: u64 = 16 << 10;

/// What `sync` calls to wait for a lock. `WaitGroup` and network descriptors have others.
const LOCK_WRAPPERS: [&str; 4] = [
    "sync.runtime_SemacquireMutex",
    "internal/sync.runtime_SemacquireMutex",
    "sync.runtime_SemacquireRWMutex",
    "sync.runtime_SemacquireRWMutexR",
];

/// Addresses are those of link time.
pub struct Program {
    pub table: Arc<Table>,
    /// `None` if the program has no lock at all.
    pub sites: Option<Sites>,
    pub goroutines: Option<Layout>,
}

#[derive(Clone, Copy)]
pub struct Sites {
    /// The calls that a goroutine passes as it parks, as it wakes another, and as it runs again.
    pub parks: u64,
    pub wakes: u64,
    pub resumes: u64,
    /// Where `semacquire1` returns to in each of [`LOCK_WRAPPERS`], then zeros.
    pub lock_callers: [u64; 3],
    /// The runtime's table of the goroutines that are parked on semaphores.
    pub semaphores: u64,
}

/// What a function calls and refers to.
#[derive(Default)]
struct Decoded {
    /// The address of each relative call, and its target.
    calls: Vec<(u64, u64)>,
    addresses: Vec<u64>,
    /// The variables that it loads.
    loads: Vec<u64>,
    /// The offsets of the fields that it compares and exchanges, and of those of one byte that it loads.
    exchanged: Vec<u64>,
    bytes: Vec<u64>,
}

const CALL_BYTES: u64 = 5;

impl Program {
    /// `None` if it is not Go. The error names a build that is not understood.
    pub fn read(binary: &Arc<Binary>) -> Option<Result<Self, String>> {
        let info = Sections::of(&binary.file, 16 << 20)
            .read(".go.buildinfo")?
            .bytes;
        // Since Go 1.18, a flag says that the version's length and text follow the header.
        let is_inline = info.get(15).is_some_and(|flags| flags & 2 != 0);
        let version = info
            .get(32)
            .and_then(|&length| info.get(33..33 + usize::from(length)));
        let Some(version) = version.filter(|_| is_inline).map(text::clean) else {
            return Some(Err("a Go before 1.18".into()));
        };
        let number = version
            .strip_prefix("go1.")
            .and_then(|rest| rest.split(|c: char| !c.is_ascii_digit()).next());
        let Some(minor) = number
            .and_then(|number| number.parse().ok())
            .filter(|minor| VERSIONS.contains(minor))
        else {
            return Some(Err(version));
        };
        Some(Self::understand(binary, minor).ok_or_else(|| format!("this build by {version}")))
    }

    /// What the kernel programs know its file by.
    pub fn key(&self) -> ExeKey {
        let id = self.table.binary.file.id();
        ExeKey {
            inode: id.inode,
            size: id.size,
        }
    }

    /// That of a new process, which has the program `bias` past its link-time addresses.
    pub fn state(&self, bias: u64) -> ProcessState {
        let (code, sites) = (&self.table.code, self.sites);
        let at = |address: u64| address.wrapping_add(bias);
        ProcessState {
            code: [at(code.start), at(code.end)],
            parks: sites.map_or(0, |sites| at(sites.parks)),
            wakes: sites.map_or(0, |sites| at(sites.wakes)),
            lock_callers: sites.map_or([0; 3], |sites| sites.lock_callers.map(at)),
            file: self.key(),
            ..ProcessState::default()
        }
    }

    /// The same, with offsets in the file for addresses.
    pub fn template(&self) -> Option<ProcessState> {
        let parks = self.sites?.parks;
        let offset = self.table.binary.elf.code_offset(parks)?;
        Some(self.state(offset.wrapping_sub(parks)))
    }

    /// The last probe to go on is the one that begins a wait.
    pub fn attach(&self, uprobes: &Uprobes, scope: Scope) -> Option<Arc<Probes>> {
        let (sites, binary) = (self.sites?, &self.table.binary);
        let sites = [sites.resumes, sites.wakes, sites.parks];
        let offsets = sites.iter().map(|&site| binary.elf.code_offset(site));
        let (offsets, file) = (offsets.collect::<Option<_>>()?, binary.file.reopen().ok()?);
        // Nothing keeps an idle file from being rewritten.
        (scope != Scope::IdleFile || file.id() == binary.file.id())
            .then(|| uprobes.attach(file, binary.name.clone(), offsets, scope))
    }

    fn understand(binary: &Arc<Binary>, minor: u32) -> Option<Self> {
        let table = Arc::new(Table::read(binary.clone(), minor)?);
        let (mut acquire, mut release, mut wrappers) = (None, None, Vec::new());
        let (mut for_each, mut set_status) = (None, None);
        for (name, function) in table
            .first_functions(&mut Vec::new())
            .take(SEARCHED_FUNCTIONS)
        {
            match str::from_utf8(name).unwrap_or_default() {
                "runtime.semacquire1" => acquire = Some(function),
                "runtime.semrelease1" => release = Some(function),
                "runtime.forEachG" => for_each = Some(function),
                "runtime.casgstatus" => set_status = Some(function),
                name if LOCK_WRAPPERS.contains(&name) => wrappers.push(function),
                // The last of the runtime's own functions come before this one, which is in assembly.
                "runtime.memmove" if acquire.is_some() && !wrappers.is_empty() => break,
                _ => {}
            }
        }
        let only_call = |caller: &Decoded, name: &str| {
            let is_it =
                |call: &&(u64, u64)| table.function(call.1).is_some_and(|callee| callee == name);
            let mut calls = caller.calls.iter().filter(is_it);
            calls
                .next()
                .filter(|_| calls.next().is_none())
                .map(|call| call.0)
        };
        let callers = wrappers
            .iter()
            .map(|wrapper| only_call(&decode(&table, wrapper), "runtime.semacquire1"));
        let callers: Vec<u64> = callers.collect::<Option<_>>()?;
        let release = decode(&table, &release?);
        let acquire = decode(&table, &acquire?);
        let sites = Sites {
            parks: only_call(&acquire, "runtime.(*semaRoot).queue")?,
            wakes: only_call(&release, "runtime.readyWithTime")?,
            resumes: only_call(&acquire, "runtime.releaseSudog")?,
            lock_callers: std::array::from_fn(|index| {
                callers.get(index).map_or(0, |call| call + CALL_BYTES)
            }),
            semaphores: *release
                .addresses
                .iter()
                .find(|address| table.variables.contains(address))?,
        };
        Some(Self {
            sites: (!callers.is_empty()).then_some(sites),
            goroutines: (for_each.zip(set_status)).and_then(|(for_each, set_status)| {
                find_goroutines(&decode(&table, &for_each), &decode(&table, &set_status))
            }),
            table,
        })
    }
}

/// From the function that goes through all goroutines, and the one that changes a goroutine's status.
fn find_goroutines(for_each: &Decoded, set_status: &Decoded) -> Option<Layout> {
    /// The reason for its wait is a byte too, and is this far past its status.
    const REASON: u64 = 32;
    let is_slice = |address: &&u64| for_each.loads.contains(&address.wrapping_add(8));
    let status = *set_status.exchanged.first()?;
    let turns = set_status
        .bytes
        .iter()
        .find(|&&offset| offset > status.saturating_add(REASON));
    let layout = Layout {
        all: *for_each.loads.iter().find(is_slice)?,
        status: usize::try_from(status).ok()?,
        turns: usize::try_from(*turns?).ok()?,
    };
    layout.is_plausible().then_some(layout)
}

#[cfg(target_arch = "x86_64")]
fn decode(table: &Table, function: &Function) -> Decoded {
    use iced_x86::{Code, Decoder, DecoderOptions, Mnemonic};

    let (start, mut decoded) = (function.code.start, Decoded::default());
    let mut bytes = vec![
        0;
        function
            .code
            .end
            .saturating_sub(start)
            .min(MOST_FUNCTION_BYTES) as usize
    ];
    let offset = table.binary.elf.code_offset(start);
    if offset.is_none_or(|offset| table.binary.file.read_exact_at(&mut bytes, offset).is_err()) {
        return decoded;
    }
    let instructions = Decoder::with_ip(64, &bytes, start, DecoderOptions::NONE).into_iter();
    for instruction in instructions.take_while(|instruction| !instruction.is_invalid()) {
        if instruction.code() == Code::Call_rel32_64 && instruction.len() as u64 == CALL_BYTES {
            decoded
                .calls
                .push((instruction.ip(), instruction.near_branch_target()));
            continue;
        }
        let list = match (
            instruction.mnemonic(),
            instruction.is_ip_rel_memory_operand(),
        ) {
            (Mnemonic::Lea, true) => &mut decoded.addresses,
            (Mnemonic::Mov, true) => &mut decoded.loads,
            (Mnemonic::Cmpxchg, false) => &mut decoded.exchanged,
            (_, false) if instruction.code() == Code::Movzx_r32_rm8 => &mut decoded.bytes,
            _ => continue,
        };
        list.push(instruction.memory_displacement64());
    }
    decoded
}

#[cfg(not(target_arch = "x86_64"))]
fn decode(_: &Table, _: &Function) -> Decoded {
    let _ = MOST_FUNCTION_BYTES;
    Decoded::default()
}
