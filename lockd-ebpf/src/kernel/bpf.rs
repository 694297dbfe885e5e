//! Safe forms of the helpers and instructions that the programs use.

use core::arch::asm;
use core::ffi::c_void;
use core::ptr;

use aya_ebpf::helpers::{
    bpf_get_prandom_u32, bpf_ktime_get_ns, bpf_loop, bpf_probe_read_kernel, bpf_probe_read_user,
    generated,
};
use lockd_common::wait::Atomics;

/// Nanoseconds of `CLOCK_MONOTONIC`.
#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: it has no preconditions.
    unsafe { bpf_ktime_get_ns() }
}

/// An integer field of a kernel structure, or zero if it cannot be read.
#[inline(always)]
pub fn field<T: Default + Into<i128>>(base: u64, offset: u32) -> T {
    // SAFETY: the helper checks the address, and any bytes are an integer.
    unsafe { bpf_probe_read_kernel(base.wrapping_add(offset.into()) as *const T) }
        .unwrap_or_default()
}

/// Two words of the kernel's in a row, or zeros.
#[inline(always)]
pub fn pair(address: u64) -> [u64; 2] {
    // SAFETY: as above.
    unsafe { bpf_probe_read_kernel(address as *const [u64; 2]) }.unwrap_or_default()
}

/// A [`field`] without a helper call, for what every context switch reads. The verifier must know the
/// type of `base`: it is an argument of a tracepoint, comes from a helper that has BTF, or was itself
/// loaded this way.
#[inline(always)]
pub fn typed_field<T: Into<i128>>(base: u64, offset: u32) -> T {
    // SAFETY: the verifier checks the offset against the kernel's BTF, and a fault yields zero.
    unsafe { (base.wrapping_add(offset.into()) as *const T).read_volatile() }
}

/// An integer of the current process. Fails if its page is not present.
#[inline(always)]
pub fn user<T: Into<i128>>(address: u64) -> Option<T> {
    // SAFETY: the helper checks the address, and any bytes are an integer.
    unsafe { bpf_probe_read_user(address as *const T) }.ok()
}

/// The same for two words in a row.
#[inline(always)]
pub fn user_pair(address: u64) -> Option<[u64; 2]> {
    // SAFETY: as above.
    unsafe { bpf_probe_read_user(address as *const [u64; 2]) }.ok()
}

/// Fills `into` from the current process, or with zeros if that fails. Unless `into` is on the
/// stack, this is for kernels with `Settings::user_copy_is_safe` alone.
///
/// # Safety
///
/// Any bytes are a valid `T`.
#[inline(always)]
pub unsafe fn copy_from_user<T: ?Sized>(into: &mut T, address: u64) -> bool {
    let length = size_of_val(into) as u32;
    // SAFETY: the helper checks the address, and writes `length` bytes.
    unsafe {
        generated::bpf_probe_read_user(ptr::from_mut(into).cast(), length, address as *const c_void)
            == 0
    }
}

/// Fills up to the first `bytes` of `into` from the current process, a word at a time and through
/// the stack, which is slow but safe on every kernel. Returns how many it could.
///
/// # Safety
///
/// Any bytes are a valid `T`, and it is aligned to a word.
#[inline(always)]
pub unsafe fn copy_words_from_user<T>(into: &mut T, bytes: usize, address: u64) -> usize {
    let (words, mut copied) = (ptr::from_mut(into).cast::<u64>(), 0);
    repeat(bytes / 8, |index| {
        let index = Some(index).filter(|&index| index < size_of::<T>() / 8)?;
        let word = user(address.wrapping_add(8 * index as u64))?;
        // SAFETY: the index is within `into`.
        unsafe { words.add(index).write(word) };
        copied = 8 * (index + 1);
        Some(())
    });
    opaque(copied)
}

/// Adds atomically, and returns the value from before.
#[inline(always)]
pub fn add(word: &mut u64, mut amount: u64) -> u64 {
    // SAFETY: one atomic instruction on a valid word. `core` has no atomic add for this target.
    unsafe {
        asm!("{0} = atomic_fetch_add((u64 *)({1} + 0), {0})", inout(reg) amount, in(reg) ptr::from_mut(word), options(nostack));
    }
    amount
}

/// Replaces a word atomically, and returns the value from before.
#[inline(always)]
pub fn swap(word: &mut u64, mut value: u64) -> u64 {
    // SAFETY: one atomic instruction on a valid word.
    unsafe {
        asm!("{0} = xchg_64({1} + 0, {0})", inout(reg) value, in(reg) ptr::from_mut(word), options(nostack));
    }
    value
}

/// Stores `new` atomically if the word is `expected`, and returns the value from before.
#[inline(always)]
pub fn exchange(word: &mut u64, mut expected: u64, new: u64) -> u64 {
    // SAFETY: one atomic instruction on a valid word.
    unsafe {
        asm!("r0 = cmpxchg_64({0} + 0, r0, {1})", in(reg) ptr::from_mut(word), in(reg) new, inout("r0") expected, options(nostack));
    }
    expected
}

/// Sets bits atomically.
#[inline(always)]
pub fn set_bits(word: &mut u64, bits: u64) {
    // SAFETY: one atomic instruction on a valid word.
    unsafe {
        asm!("lock *(u64 *)({0} + 0) |= {1}", in(reg) ptr::from_mut(word), in(reg) bits, options(nostack))
    };
}

/// Clears all other bits atomically.
#[inline(always)]
pub fn keep_bits(word: &mut u64, bits: u64) {
    // SAFETY: one atomic instruction on a valid word.
    unsafe {
        asm!("lock *(u64 *)({0} + 0) &= {1}", in(reg) ptr::from_mut(word), in(reg) bits, options(nostack))
    };
}

/// Hides a value from the optimiser, which would otherwise drop a bounds check that it can prove
/// and the verifier cannot.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: it copies a register to itself.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
    value
}

/// The same value, of which the verifier knows nothing, so that the paths that led to it join.
#[inline(always)]
pub fn blur(value: u64) -> u64 {
    field(&raw const value as u64, 0)
}

/// A zero that the verifier cannot see to be one. It is for a value that one round of a loop leaves
/// for the next to branch on: older verifiers remove the code that the first round does not reach.
#[inline(always)]
pub fn unknown_zero() -> u64 {
    field(0, 0)
}

/// Calls `body` with 0, 1, and so on below `times`, for as long as it returns `Some`. The verifier
/// checks the body once, where it would walk a plain loop round by round.
#[inline(always)]
pub fn repeat<F: FnMut(usize) -> Option<()>>(times: usize, mut body: F) {
    extern "C" fn call<F: FnMut(usize) -> Option<()>>(index: u64, body: &mut F) -> u64 {
        // The verifier demands to see that the result is 0 or 1.
        opaque(usize::from(body(opaque(index as usize)).is_none())) as u64 & 1
    }
    // SAFETY: the helper passes the context back as the callback's second argument.
    unsafe {
        bpf_loop(
            times as u32,
            call::<F> as *mut c_void,
            (&raw mut body).cast(),
            0,
        )
    };
}

/// 32 random bits.
#[inline(always)]
pub fn random() -> u32 {
    // SAFETY: it has no preconditions.
    unsafe { bpf_get_prandom_u32() }
}

/// Lends the instructions above to the logic in `lockd_common`.
pub struct Instructions;

impl Atomics for Instructions {
    #[inline(always)]
    fn add(word: &mut u64, amount: u64) -> u64 {
        add(word, amount)
    }

    #[inline(always)]
    fn exchange(word: &mut u64, expected: u64, new: u64) -> u64 {
        exchange(word, expected, new)
    }
}
