//! Keeps the probes on a program that `lockd run` sees started again and again, so that each of its
//! processes has them from its first instruction.
//!
//! That takes a lease on a file that no process may be running, which can make a writer fail. So a
//! daemon never does it.

use std::collections::HashMap;
use std::sync::Arc;

use lockd_common::selectors::ExeKey;
use lockd_common::sources::go::ProcessState;

use super::program::Program;
use crate::bpf::Table;
use crate::bpf::uprobes::{Probes, Scope, Uprobes};
use crate::model::clock::{self, SECOND};

/// A program that no process runs is let go so long after its last start.
const KEPT_NS: u64 = SECOND;
const MOST: usize = Commands::CAPACITY as usize;

struct Command {
    program: Arc<Program>,
    started: u64,
    probes: Option<Arc<Probes>>,
}

pub struct Commands {
    known: HashMap<ExeKey, Command>,
    /// What the kernel programs make a new process's state from.
    templates: Table<ExeKey, ProcessState>,
}

impl Commands {
    pub const CAPACITY: u32 = 64;

    pub fn new(templates: Table<ExeKey, ProcessState>) -> Self {
        let known = HashMap::new();
        Self { known, templates }
    }

    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    pub fn program(&self, file: ExeKey) -> Option<Arc<Program>> {
        Some(self.known.get(&file)?.program.clone())
    }

    /// Those that all its processes share. They may be on their way, or have come off.
    pub fn probes(&self, file: ExeKey) -> Option<&Arc<Probes>> {
        self.known.get(&file)?.probes.as_ref()
    }

    /// A process began to run it then. The second to do so has the probes put on, and they are returned.
    pub fn note_start(
        &mut self,
        program: &Arc<Program>,
        at: u64,
        uprobes: &Uprobes,
    ) -> Option<Arc<Probes>> {
        let file = program.key();
        let id = |program: &Program| program.table.binary.file.id();
        let known = self.known.get_mut(&file);
        let Some(command) = known.filter(|known| id(&known.program) == id(program)) else {
            self.forget(file);
            let command = Command {
                program: program.clone(),
                started: at,
                probes: None,
            };
            (self.known).extend((self.known.len() < MOST).then_some((file, command)));
            return None;
        };
        command.program = program.clone();
        command.started = command.started.max(at);
        command.probes.take_if(|probes| probes.were_lifted());
        if command.probes.is_none() {
            self.templates.set(file, program.template()?);
            command.probes = program.attach(uprobes, Scope::IdleFile);
        }
        command.probes.clone().filter(|probes| !probes.are_off())
    }

    /// Probes a program that is about to start, as if it had started twice. Returns when that is done.
    pub fn expect(&mut self, program: &Arc<Program>, uprobes: &Uprobes) {
        self.note_start(program, clock::now(), uprobes);
        if let Some(probes) = self.note_start(program, clock::now(), uprobes) {
            probes.wait_until_attached();
        }
    }

    pub fn expire(&mut self, uprobes: &Uprobes) {
        let now = clock::now();
        let is_over = |command: &Command| {
            Arc::strong_count(&command.program) == 1 && command.started + KEPT_NS < now
        };
        let over = self.known.iter().filter(|(_, command)| is_over(command));
        for file in Vec::from_iter(over.map(|(&file, _)| file)) {
            self.forget(file);
            uprobes.tidy();
        }
    }

    fn forget(&mut self, file: ExeKey) {
        if let Some(command) = self.known.remove(&file) {
            command.probes.inspect(|probes| probes.withdraw());
            self.templates.remove(file);
        }
    }
}
