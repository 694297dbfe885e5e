//! The few frames of a stack that tell a reader where to look.

use crate::output::document::Frame;

/// The program's own frames, after the one that the innermost of them called. If it has none, all.
pub fn key_frames(frames: &[Frame]) -> Vec<&Frame> {
    let Some(first) = frames.iter().position(|frame| frame.own) else {
        return frames.iter().collect();
    };
    let own = frames[first..].iter().filter(|frame| frame.own);
    // The program meant to call what the preload library stands in front of.
    let is_meant = |frame: &&Frame| !frame.module.starts_with("liblockd_preload");
    let called = frames[..first].iter().rfind(is_meant);
    called
        .or(frames[..first].last())
        .into_iter()
        .chain(own)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::document::Stack;
    use crate::process::symbols::runtime::is_own;

    fn stack(seconds: f64, functions: &str) -> Stack {
        let frame = |function: &str| Frame {
            function: function.into(),
            own: is_own("shop", function, None),
            ..Frame::default()
        };
        let frames = functions.split(' ').map(frame).collect();
        Stack { seconds, frames }
    }

    #[test]
    fn the_runtime_is_left_out_but_for_the_call_into_it() {
        for (all, kept) in [
            (
                "syscall std::sleep save core::call main __start",
                "std::sleep save main",
            ),
            ("save main", "save main"),
            ("syscall __start", "syscall __start"),
        ] {
            let frames = stack(1.0, all).frames;
            let names: Vec<_> = key_frames(&frames)
                .iter()
                .map(|frame| &*frame.function)
                .collect();
            assert_eq!(names.join(" "), kept);
        }
    }

    #[test]
    fn a_wrapped_call_goes_by_the_function_that_is_wrapped() {
        let mut frames = stack(
            1.0,
            "futex_wait pthread_mutex_lock lockd_preload::lock save",
        )
        .frames;
        frames[2].module = "liblockd_preload.so".into();
        assert_eq!(key_frames(&frames)[0].function, "pthread_mutex_lock");
        assert_eq!(key_frames(&frames[2..])[0].function, "lockd_preload::lock");
    }

    #[test]
    fn a_function_outweighs_a_heavier_single_stack() {
        let stacks = [
            stack(4.0, "peek"),
            stack(3.5, "std::write save"),
            stack(2.5, "save"),
        ];
        assert_eq!(Stack::heaviest(&stacks), Some((&stacks[1], 0.6)));
    }
}
