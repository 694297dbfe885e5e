//! Finds the running kernel's field offsets and tracepoints in its BTF.

use std::cell::RefCell;
use std::collections::HashMap;

use anyhow::{Context, Result};
use btf_rs::{Backend, Btf, Struct, Type};
use lockd_common::settings::{ABSENT, Offsets};

pub const PATH: &str = "/sys/kernel/btf/vmlinux";

pub struct Types {
    btf: Btf,
    /// Those that have been looked up. In a mapped file, that takes a pass over all types.
    ids: RefCell<HashMap<String, Vec<u32>>>,
}

impl Types {
    /// Mapping the file takes far less time and memory, and works from Linux 6.16.
    pub fn read() -> Result<Self> {
        let btf = Btf::from_file_with_backend(PATH, Backend::Mmap)
            .or_else(|_| Btf::from_file_with_backend(PATH, Backend::Cache))?;
        Ok(Self::of(btf))
    }

    pub(super) fn of(btf: Btf) -> Self {
        Self {
            btf,
            ids: RefCell::default(),
        }
    }

    fn ids(&self, name: &str) -> Vec<u32> {
        let find = || self.btf.resolve_ids_by_name(name).unwrap_or_default();
        self.ids
            .borrow_mut()
            .entry(name.into())
            .or_insert_with(find)
            .clone()
    }

    fn named(&self, name: &str) -> impl Iterator<Item = Type> + use<'_> {
        (self.ids(name).into_iter()).filter_map(|id| self.btf.resolve_type_by_id(id).ok())
    }

    pub fn offsets(&self) -> Result<Offsets> {
        let needed = |path: &str| {
            self.offset(path)
                .with_context(|| format!("this kernel has no field {path}; try a newer lockd"))
        };
        let optional = |path: &str| self.offset(path).unwrap_or(ABSENT);
        Ok(Offsets {
            task_pid: needed("task_struct.pid")?,
            task_tgid: needed("task_struct.tgid")?,
            task_flags: needed("task_struct.flags")?,
            task_state: needed("task_struct.__state")?,
            task_on_cpu: optional("task_struct.on_cpu"),
            task_job_control: needed("task_struct.jobctl")?,
            task_sleeps: needed("task_struct.nvcsw")?,
            task_preemptions: needed("task_struct.nivcsw")?,
            task_comm: needed("task_struct.comm")?,
            task_stack: needed("task_struct.stack")?,
            task_thread_pointer: needed(if cfg!(target_arch = "aarch64") {
                "task_struct.thread.uw.tp_value"
            } else {
                "task_struct.thread.fsbase"
            })?,
            task_runtime: needed("task_struct.se.sum_exec_runtime")?,
            task_ran_at: needed("task_struct.se.exec_start")?,
            task_mm: needed("task_struct.mm")?,
            task_signal: needed("task_struct.signal")?,
            task_group_leader: needed("task_struct.group_leader")?,
            task_thread_pid: needed("task_struct.thread_pid")?,
            task_cgroups: optional("task_struct.cgroups"),
            hrtimer_is_hard: optional("hrtimer.is_hard"),
            task_throttled: optional("task_struct.throttled"),
            task_cfs_rq: optional("task_struct.se.cfs_rq"),
            cfs_rq_throttle_count: optional("cfs_rq.throttle_count"),
            cfs_rq_rq: optional("cfs_rq.rq"),
            rq_clock_task: optional("rq.clock_task"),
            signal_live: needed("signal_struct.live")?,
            signal_flags: needed("signal_struct.flags")?,
            sigaction_handler: needed("k_sigaction.sa.sa_handler")?,
            pid_level: needed("pid.level")?,
            pid_numbers: needed("pid.numbers")?,
            upid_size: self
                .structures("upid")
                .next()
                .context("this kernel has no struct upid")?
                .size() as u32,

            pid_namespace_inum: needed("pid_namespace.ns.inum")?,
            css_set_dfl_cgrp: optional("css_set.dfl_cgrp"),
            cgroup_level: optional("cgroup.level"),
            cgroup_ancestors: optional("cgroup.ancestors"),
            cgroup_kn: optional("cgroup.kn"),
            kernfs_node_id: optional("kernfs_node.id"),
            kernfs_node_name: optional("kernfs_node.name"),
            mm_exec_vm: needed("mm_struct.exec_vm")?,
            mm_exe_file: needed("mm_struct.exe_file")?,
            file_inode: needed("file.f_inode")?,
            file_dentry: needed("file.f_path.dentry")?,
            dentry_name: needed("dentry.d_name.name")?,
            inode_ino: needed("inode.i_ino")?,
            inode_size: needed("inode.i_size")?,
            inode_sb: needed("inode.i_sb")?,
            super_block_dev: needed("super_block.s_dev")?,
            task_files: needed("task_struct.files")?,
            task_nsproxy: needed("task_struct.nsproxy")?,
            nsproxy_ipc_ns: needed("nsproxy.ipc_ns")?,
            files_fdt: needed("files_struct.fdt")?,
            fdtable_fd: needed("fdtable.fd")?,
            vma_start: needed("vm_area_struct.vm_start")?,
            vma_flags: needed("vm_area_struct.vm_flags")?,
            vma_pgoff: needed("vm_area_struct.vm_pgoff")?,
            vma_file: needed("vm_area_struct.vm_file")?,
            mm_mmap_lock: optional("mm_struct.mmap_lock"),
            file_lock_type: (self.offset("file_lock.c.flc_type"))
                .unwrap_or_else(|| optional("file_lock.fl_type")),
            file_lock_start: optional("file_lock.fl_start"),
            file_lock_end: optional("file_lock.fl_end"),
            inode_rwsem: optional("inode.i_rwsem"),
            inode_host: optional("inode.i_data.host"),
            inode_aliases: optional("inode.i_dentry"),
            dentry_alias: (self.offset("dentry.d_u.d_alias"))
                .unwrap_or_else(|| optional("dentry.d_alias")),
        })
    }

    /// How many arguments a tracepoint has, if the kernel has it.
    pub fn tracepoint_arguments(&self, name: &str) -> Option<usize> {
        let typedef = self.named(&format!("btf_trace_{name}")).last()?;
        self.btf
            .chained_type_iter(typedef.as_btf_type()?)
            .find_map(|next| match next {
                // The first parameter is the tracepoint's own.
                Type::FuncProto(prototype) => prototype.parameters.len().checked_sub(1),
                _ => None,
            })
    }

    /// Whether the kernel has a function or a type of this name.
    pub fn has(&self, name: &str) -> bool {
        !self.ids(name).is_empty()
    }

    /// Whether the kernel has `structure.field.field`.
    pub fn has_field(&self, path: &str) -> bool {
        self.offset(path).is_some()
    }

    /// What aya needs in order to attach to these tracepoints' types and functions: their ids. It
    /// takes only a BTF of its own parsing, so this is one with nothing else in it.
    pub fn ids_for_aya(&self, names: &[String]) -> Result<aya::Btf> {
        const POINTER: u32 = 2 << 24;
        const TYPEDEF: u32 = 8 << 24;
        const FUNCTION: u32 = 12 << 24;
        // Each of the three is a name's offset, a kind, and another type's id.
        let (mut types, mut strings) = (Vec::<[u32; 3]>::new(), vec![0u8]);
        for name in names {
            for id in self.ids(name) {
                let kind = match self.btf.resolve_type_by_id(id)? {
                    Type::Typedef(_) => TYPEDEF,
                    Type::Func(_) => FUNCTION,
                    _ => continue,
                };
                types.resize(types.len().max(id as usize), [0, POINTER, 0]);
                types[id as usize - 1] = [strings.len() as u32, kind, 0];
            }
            strings.extend(name.bytes().chain([0]));
        }
        let bytes = encode(bytemuck::cast_slice(&types), &strings);
        Ok(aya::Btf::parse(&bytes, aya::Endianness::default())?)
    }

    /// The offset of `structure.field.field`. A name may belong to several structures.
    fn offset(&self, path: &str) -> Option<u32> {
        let (name, fields) = path.split_once('.')?;
        self.structures(name)
            .find_map(|structure| self.within(&structure, fields))
    }

    fn within(&self, structure: &Struct, fields: &str) -> Option<u32> {
        let (field, rest) = fields
            .split_once('.')
            .map_or((fields, None), |(field, rest)| (field, Some(rest)));
        structure.members.iter().find_map(|member| {
            let name = self.btf.resolve_name(member).unwrap_or_default();
            let inner = |fields| {
                self.within(
                    &self.btf.chained_type_iter(member).find_map(as_structure)?,
                    fields,
                )
            };
            let offset = match rest {
                // An anonymous structure or union lends its fields to its parent.
                _ if name.is_empty() => inner(fields)?,
                _ if name != field => return None,
                Some(rest) => inner(rest)?,
                None => 0,
            };
            Some(member.bit_offset() / 8 + offset)
        })
    }

    fn structures(&self, name: &str) -> impl Iterator<Item = Struct> {
        self.named(name).filter_map(as_structure)
    }
}

fn as_structure(found: Type) -> Option<Struct> {
    match found {
        Type::Struct(structure) | Type::Union(structure) => Some(structure),
        _ => None,
    }
}

/// A BTF file with these two sections.
pub(super) fn encode(types: &[u8], strings: &[u8]) -> Vec<u8> {
    let [type_bytes, string_bytes] = [types, strings].map(|section| section.len() as u32);
    // The magic number with version 1, the header's size, and where the two sections are.
    let header = [0x0001_eb9f, 24, 0, type_bytes, type_bytes, string_bytes];
    [bytemuck::bytes_of(&header), types, strings].concat()
}
