//! What a source is given to work on one image.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Display;

use lockd_common::process::{Image, SELECTED};
use lockd_common::source::SourceId;

use super::source::RawStack;
use super::survey::{Explain, Explainers, Ledger};
use crate::bpf::Bpf;
use crate::model::{Api, Fact, Trace, Unseen};
use crate::process::mappings::{self, Mapping};
use crate::process::symbols::{AddressSpace, Binaries, Unwinding};

/// Who an image is, and what names its addresses have.
pub struct Target {
    pub image: Image,
    pub executable: String,
    pub service: String,
    pub space: AddressSpace,
    /// A source sees every lock that is taken through these, so later sources leave them out.
    pub covered: Vec<Api>,
    /// What it has been found to run that no source understands.
    pub unseen: BTreeSet<Unseen>,
    /// The source that understands its language runtime.
    pub runtime: Option<SourceId>,
    /// False once it has ended with no entry in the shared map of sleeps.
    pub may_have_sleeps: bool,
    /// The survey counts its waiting, and it is traced only in windows.
    pub is_surveyed: bool,
    /// The scheduler's hooks follow it now.
    pub is_traced: bool,
    /// A source's figures of it would be wrong, and not just estimates, if any switch went unseen.
    pub needs_every_switch: bool,
    pub explainers: Explainers,
    /// Those have changed, so that a sleep under way may be another wait than it was taken for.
    pub has_new_explainers: bool,
    pub ledger: Ledger,
}

/// What naming shares between processes.
#[derive(Default)]
pub struct Symbols {
    pub binaries: Binaries,
    unwinding: Unwinding,
}

pub struct Context<'a> {
    pub target: &'a mut Target,
    pub bpf: &'a Bpf,
    pub symbols: &'a mut Symbols,
    pub facts: &'a mut dyn FnMut(Fact),
}

impl Context<'_> {
    pub fn image(&self) -> Image {
        self.target.image
    }

    pub fn pid(&self) -> u32 {
        self.target.image.pid as u32
    }

    /// Whether the process still runs the image. Ask after reading it, since its id may have been
    /// another program's by then.
    pub fn is_alive(&self) -> bool {
        self.bpf.maps.process(self.image()).is_some()
    }

    pub fn is_selected(&self) -> bool {
        (self.bpf.maps.process(self.image())).is_some_and(|process| process.flags & SELECTED != 0)
    }

    pub fn say(&mut self, fact: Fact) {
        (self.facts)(fact);
    }

    /// From now on, the survey and a takeover ask `explainer` for the source.
    pub fn explain_by(&mut self, source: SourceId, explainer: impl Explain + 'static) {
        self.target.explainers.set(source, Box::new(explainer));
        self.target.has_new_explainers = true;
    }

    pub fn cannot_profile(&mut self, cause: impl Display) {
        let (service, pid) = (&self.target.service, self.pid());
        self.say(Fact::Problem(format!(
            "cannot profile {service} (process {pid}): {cause}"
        )));
    }

    /// Reads the process's mappings if they may have changed, unless that has been done too often.
    pub fn refresh_space(&mut self) {
        if self.target.space.is_stale() {
            self.reload_space();
        }
    }

    /// Once the process has gone, its last mappings stay.
    pub fn reload_space(&mut self) {
        if self.is_alive() {
            let layout = mappings::code(self.pid());
            let space = self
                .target
                .space
                .reloaded(&layout, &mut self.symbols.binaries);
            if !layout.files.is_empty() && self.is_alive() {
                self.target.space = space;
            }
        }
    }

    /// The instruction, stack and frame pointers of each of the frames that [`Self::unwind`] gives.
    pub fn registers(&mut self, stack: RawStack) -> Vec<[u64; 3]> {
        (self.target.space).registers(&mut self.symbols.unwinding, stack.registers, stack.bytes)
    }

    /// The native frames of a copied stack.
    pub fn unwind(&mut self, registers: [u64; 4], stack: &[u8]) -> Trace {
        self.refresh_space();
        self.target
            .space
            .unwind(&mut self.symbols.unwinding, registers, stack)
    }
}

/// The mapped files that each source has found to be none of its business, in one pass over many
/// processes. It must not outlive the pass, since inode numbers are reused.
#[derive(Default)]
pub struct Scan(HashSet<(SourceId, (i32, i32), u64)>);

impl Scan {
    pub fn is_ignored(&self, source: SourceId, mapping: &Mapping) -> bool {
        self.0
            .contains(&(source, mapping.file_id.0, mapping.file_id.1))
    }

    pub fn ignore(&mut self, source: SourceId, mapping: &Mapping) {
        self.0
            .insert((source, mapping.file_id.0, mapping.file_id.1));
    }
}
