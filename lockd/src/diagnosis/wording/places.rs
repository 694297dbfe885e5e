//! The sentences that say where in the code a holder was.

use crate::model::{self, Domain, Frame, Stack};

/// The program's own function that is most to blame, and its heaviest line. A small helper may have
/// been sampled in place of the function that took the lock, so its caller is named too.
pub(super) fn blame(stacks: &[Stack]) -> Option<String> {
    let heaviest = model::heaviest(stacks, |stack| {
        let frame = stack
            .frames
            .iter()
            .find(|frame| frame.own)
            .or(stack.frames.first());
        (frame.map(|frame| frame.function.as_str()), stack.seconds)
    });
    let (stack, share) = heaviest.filter(|&(_, share)| share >= 0.1)?;
    let mut own = stack.frames.iter().filter(|frame| frame.own);
    let first = own.next()?;
    // Helpers that were inlined into a function with a name say less than that function.
    let is_named = |frame: &&Frame| !frame.inlined && !frame.function.contains('{');
    let enclosing = own.clone().find(|frame| !frame.inlined).filter(is_named);
    let caller = enclosing.filter(|_| first.inlined).or(own.next());
    let (place, caller) = (describe(first), caller.map(describe));
    Some(format!(
        "{:.0}% of the waiting came while the holder was in {place}{}.",
        100.0 * share,
        caller.map_or(String::new(), |caller| format!(", called from {caller}"))
    ))
}

/// The kernel function that held the lock for most of the waiting.
pub(super) fn in_kernel(stacks: &[Stack]) -> Option<String> {
    let innermost = |stack: &'_ Stack| stack.frames[0].domain == Domain::Kernel;
    let (stack, _) = model::heaviest(stacks, |stack| {
        (
            innermost(stack).then(|| &*stack.frames[0].function),
            stack.seconds,
        )
    })?;
    innermost(stack).then(|| format!("The kernel held it in {}.", stack.frames[0].function))
}

/// A function, with its file's name and its line if they are known.
pub(super) fn describe(frame: &Frame) -> String {
    let function = if frame.function.starts_with('{') {
        "a closure"
    } else {
        &frame.function
    };
    match frame.file.as_ref().zip(frame.line) {
        Some((file, line)) => {
            format!(
                "{function} ({}:{line})",
                file.rsplit('/').next().unwrap_or(file)
            )
        }
        None => function.into(),
    }
}
