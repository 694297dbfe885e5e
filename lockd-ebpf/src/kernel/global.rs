//! Functions that the verifier checks once. It walks any other anew for each way to reach each call.
//!
//! Before Linux 6.8 it checks such a function even if nothing can call it, so none may have a source's
//! code in it. Before 6.2 a map's key cannot be behind one of its arguments, and must be copied first.

/// Defines such a function, whose symbol is given. Its arguments are plain structures by reference, and
/// then words. Its result is a word, and zero if the verifier's null pointers were real.
macro_rules! global {
    (
        $(#[$attribute:meta])*
        $symbol:ident = $visibility:vis fn $name:ident($($pointer:ident: &mut $layout:ty),* $(; $($word:ident),*)?) $body:block
    ) => {
        $(#[$attribute])*
        #[inline(always)]
        $visibility fn $name($($pointer: &mut $layout,)* $($($word: u64),*)?) -> u64 {
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $symbol($($pointer: *mut $layout,)* $($($word: u64),*)?) -> u64 {
                $(
                    // SAFETY: the one caller passes references.
                    let Some($pointer) = (unsafe { $pointer.as_mut() }) else {
                        return 0;
                    };
                )*
                $body
            }
            $symbol($($pointer,)* $($($word),*)?)
        }
    };
}
pub(crate) use global;
