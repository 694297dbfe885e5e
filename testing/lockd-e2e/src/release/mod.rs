//! The last release, which today's tree must stay compatible with.

mod facts;
mod tree;

pub use facts::{Facts, assert_kept, assert_pinned, data, is_pinning};
pub use tree::{binary, cargo, preload_library, source};
