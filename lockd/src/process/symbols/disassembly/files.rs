//! The files of one address space whose code may be read.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::{Arc, Weak};

use crate::process::symbols::binary::Binary;
use crate::process::symbols::unwind::Rules;

#[derive(Clone)]
pub struct Mapped {
    pub binary: Arc<Binary>,
    pub bias: u64,
    end: u64,
}

impl Mapped {
    pub fn has_table(&self, address: u64) -> bool {
        let coverage = &Rules::of(&self.binary).coverage;
        coverage.covers(address.wrapping_sub(self.bias))
    }

    pub fn key(&self) -> FileKey {
        FileKey(Arc::downgrade(&self.binary))
    }
}

/// Names a file in a cache. It does not keep the file open, and no later file can have the same key.
pub struct FileKey(Weak<Binary>);

impl PartialEq for FileKey {
    fn eq(&self, other: &Self) -> bool {
        self.0.ptr_eq(&other.0)
    }
}

impl Eq for FileKey {}

impl Hash for FileKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.as_ptr().hash(hasher);
    }
}

/// By their first address.
#[derive(Clone, Default)]
pub struct Files(BTreeMap<u64, Mapped>);

impl Files {
    pub fn add(&mut self, binary: &Arc<Binary>, code: Range<u64>, bias: u64) {
        let file = Mapped {
            binary: binary.clone(),
            bias,
            end: code.end,
        };
        self.0.insert(code.start, file);
    }

    pub fn find(&self, address: u64) -> Option<Mapped> {
        let (_, file) = self.0.range(..=address).next_back()?;
        (address < file.end).then(|| file.clone())
    }
}
