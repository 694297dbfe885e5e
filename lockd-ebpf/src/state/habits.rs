//! Remembers the places where a process's threads often leave their CPUs, and what they have held there.
//!
//! Most switches are at a few places, such as the wait for the next request. There, reading the owner
//! of every lock and putting every stack aside would be most of the cost, and no use.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use lockd_common::process::Process;
use lockd_common::thread::Habit;

use crate::kernel::global::global;
use crate::kernel::task::Registers;
use crate::kernel::{bpf, maps};
use crate::sample;

const SLOT_BITS: u32 = 12;
const NO_SLOT: u16 = u16::MAX;
/// An epoch is about a second.
const EPOCH_BITS: u32 = 30;
/// What was held at a place is forgotten after so many.
const EPOCHS_REMEMBERED: u32 = 64;
/// A place is a habit once its count is this.
const OFTEN: u32 = 64;
/// Each time that its count grows by this, its stacks are put aside more sparsely.
const STACKS: u32 = 256;
const SPARSEST: u32 = 64;
/// One stack may stand for this much of a holder's absences. A longer one is blamed by itself.
const LUMP_US: u32 = 20_000;

/// A system call at one depth of the stack, in one image. All interrupts are one place.
#[repr(C)]
struct Place {
    hash: u64,
    /// The [`bit`] of each lock with an owner word that a thread has held there.
    locks: u64,
    epoch: u32,
    /// How often threads have left there. It halves in each epoch.
    count: u32,
    /// The longest absence there that fell in a contended hold. It fades.
    longest_us: u32,
    _rest: u32,
}

/// The busier a place is, the smaller the share of its switches that write here.
#[map]
static PLACES: Array<Place> = Array::with_max_entries(1 << SLOT_BITS, 0);

#[inline(always)]
fn place<'a>(slot: u16) -> Option<&'a mut Place> {
    maps::borrow(PLACES.get_ptr_mut(slot.into()))
}

#[inline(always)]
fn scatter(value: u64) -> u64 {
    value.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline(always)]
fn bit(lock: u64) -> u64 {
    1 << (scatter(lock) >> 58)
}

global! {
    /// The current thread is leaving its CPU. Leaves in `habit` what is known of the place.
    note_habit = pub fn note(process: &mut Process, habit: &mut Habit; now) {
        (habit.slot, habit.sparseness, habit.spared) = (NO_SLOT, 1, 0);
        count(process, habit, (now >> EPOCH_BITS) as u32).is_some().into()
    }
}

#[inline(always)]
fn count(process: &Process, habit: &mut Habit, epoch: u32) -> Option<()> {
    let registers = Registers::current();
    // Threads' stacks start at the same offset in a page.
    let within = registers.instruction_pointer() << 12 | registers.stack_pointer() & 0xfff;
    let call = registers.call();
    let here = if call < 0 {
        0
    } else {
        within ^ (call as u64) << 54
    };
    let hash = scatter(scatter(process.image.since) ^ here);
    let slot = (hash >> (u64::BITS - SLOT_BITS)) as u16;
    let place = place(slot)?;
    if place.epoch != epoch {
        if place.epoch / EPOCHS_REMEMBERED != epoch / EPOCHS_REMEMBERED {
            place.locks = 0;
        }
        place.count >>= epoch.wrapping_sub(place.epoch).min(31);
        place.longest_us -= place.longest_us / 16;
        place.epoch = epoch;
    }
    if place.hash != hash {
        (place.count < OFTEN).then_some(())?;
        (place.hash, place.locks, place.count, place.longest_us) = (hash, 0, 0, 0);
    }
    let step = place.count / STACKS + 1;
    if sample::one_in(step.into()) != 0 {
        place.count += step * (1 + process.crowd as u32);
    }
    let most = LUMP_US / 2 / place.longest_us.max(1);
    habit.slot = slot;
    habit.sparseness = step.min(most).clamp(1, SPARSEST);
    habit.spared = if place.count < OFTEN { 0 } else { !place.locks };
    Some(())
}

/// Whether the threads that leave there are not known to hold this lock.
#[inline(always)]
pub fn spares(habit: &Habit, lock: u64) -> bool {
    habit.spared & bit(lock) != 0
}

/// A thread that left there held this lock, which has an owner word.
#[inline(always)]
pub fn note_owner(habit: &Habit, lock: u64) {
    if let Some(place) = place(habit.slot).filter(|place| place.locks & bit(lock) == 0) {
        bpf::set_bits(&mut place.locks, bit(lock));
    }
}

/// An absence that began at the place in `slot` fell in a contended hold.
#[inline(always)]
pub fn note_hold(slot: u16, away_ns: u64) {
    let away_us = (away_ns / 1000).min(LUMP_US.into()) as u32;
    if let Some(place) = place(slot).filter(|place| place.longest_us < away_us) {
        place.longest_us = away_us;
    }
}

/// Whether an absence was too long to have been left to a sparse sample.
#[inline(always)]
pub fn is_lump(habit: &Habit, away_ns: u64) -> bool {
    let sparseness = u64::from(habit.sparseness);
    (sparseness > 1) & (sparseness * away_ns > u64::from(LUMP_US) * 1000)
}
