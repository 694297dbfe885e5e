//! Stacks: as places in code while they are gathered, and as named frames in a snapshot.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::text::mask;

/// Where a frame ran.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Domain {
    /// In the machine code of an executable or a library.
    #[default]
    Native,
    Kernel,
    /// In a function of an interpreter's or a compiler's own, which no file describes.
    Runtime,
}

/// Something that can name the places in it: a file, the kernel, or a runtime's table of methods.
/// What an address means is up to it.
pub trait Code: Send + Sync {
    /// The function, if that can be had quickly.
    fn function(&self, address: u64) -> Option<String>;

    /// Where that function starts, if it is machine code with a symbol.
    fn entry(&self, _address: u64) -> Option<u64> {
        None
    }

    /// A name for the call there that stays the same from run to run.
    fn call_site(&self, address: u64) -> String;

    /// Whether the place is in the runtime or in a lock's implementation. It must be quick, too.
    fn is_runtime(&self, address: u64) -> bool;

    /// Innermost first, and never empty. It may take seconds, so the engine never calls it.
    fn frames(&self, address: u64) -> Vec<Frame>;

    /// The name of its file, if it is machine code in one.
    fn module(&self) -> Option<&str> {
        None
    }

    /// Whether an address says by itself which place is meant, whichever code it is in.
    fn has_unique_addresses(&self) -> bool {
        false
    }
}

/// A place in some code. Naming it is put off, since most are never shown.
#[derive(Clone)]
pub struct Location {
    /// `None` where nothing is known: in the vDSO, or in generated code.
    pub code: Option<Arc<dyn Code>>,
    pub address: u64,
}

/// A stack, innermost first.
pub type Trace = Arc<[Location]>;

impl Location {
    /// Stands outermost in a stack, for the process that it is in.
    pub fn process(name: &str) -> Self {
        let frame = Frame {
            own: true,
            ..Frame::placeholder(&format!("[process {}]", mask::label(name)))
        };
        Self::named(vec![frame])
    }

    /// A place whose names must be read while its process lives. There is at least one frame.
    pub fn named(frames: Vec<Frame>) -> Self {
        let mut hasher = DefaultHasher::new();
        frames.hash(&mut hasher);
        Self {
            code: Some(Arc::new(Named(frames))),
            address: hasher.finish(),
        }
    }

    /// Whether it was made by [`Self::named`], so that its frames can be had quickly.
    pub fn is_named(&self) -> bool {
        (self.code.as_ref()).is_some_and(|code| code.has_unique_addresses())
    }

    /// It has only a name, for what stands in for a frame.
    pub fn placeholder(name: &str) -> Self {
        Self::named(vec![Frame::placeholder(name)])
    }

    pub fn function(&self) -> Option<String> {
        self.code.as_ref()?.function(self.address)
    }

    pub fn entry(&self) -> Option<u64> {
        self.code.as_ref()?.entry(self.address)
    }

    pub fn module(&self) -> Option<&str> {
        self.code.as_ref()?.module()
    }

    pub fn call_site(&self) -> Option<String> {
        Some(self.code.as_ref()?.call_site(self.address))
    }

    pub fn is_runtime(&self) -> bool {
        (self.code.as_ref()).is_none_or(|code| code.is_runtime(self.address))
    }

    pub fn frames(&self) -> Vec<Frame> {
        match &self.code {
            Some(code) => code.frames(self.address),
            None => vec![Frame::placeholder("[no file]")],
        }
    }

    fn identity(&self) -> (Option<*const ()>, u64) {
        let code = self
            .code
            .as_ref()
            .filter(|code| !code.has_unique_addresses());
        let code = code.map(|code| Arc::as_ptr(code).cast());
        (code, self.address)
    }
}

impl PartialEq for Location {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Location {}

impl Hash for Location {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.identity().hash(hasher);
    }
}

struct Named(Vec<Frame>);

impl Code for Named {
    fn function(&self, _: u64) -> Option<String> {
        Some(self.0.last()?.function.clone())
    }

    fn call_site(&self, address: u64) -> String {
        self.function(address).unwrap_or_default()
    }

    fn is_runtime(&self, _: u64) -> bool {
        !(self.0.iter()).any(|frame| frame.own && frame.domain == Domain::Runtime)
    }

    fn frames(&self, _: u64) -> Vec<Frame> {
        self.0.clone()
    }

    fn has_unique_addresses(&self) -> bool {
        true
    }
}

/// A function in a stack.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Frame {
    /// Demangled. Without a symbol, the module and the file offset.
    pub function: String,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// The file name of the executable or library.
    pub module: String,
    /// It was inlined into the next frame.
    pub inlined: bool,
    /// It is the program's own: not a runtime's, a lock's or a stand-in for missing stacks.
    pub own: bool,
    pub domain: Domain,
}

impl Frame {
    /// It stands in for frames that are not known.
    pub fn placeholder(name: &str) -> Self {
        Self {
            function: name.into(),
            ..Self::default()
        }
    }

    pub const NOT_SAMPLED: &str = "[not sampled]";
    const TAKEN: &str = "[lock taken]";

    /// It stands outermost in a task's stack, for the line that asked for the lock.
    pub fn taken_at(file: String, line: u32) -> Self {
        Self {
            file: Some(file),
            line: Some(line),
            ..Self::placeholder(Self::TAKEN)
        }
    }

    /// The file and line of a frame that [`Self::taken_at`] has made.
    pub fn where_taken(&self) -> Option<(&str, u32)> {
        (self.function == Self::TAKEN).then_some((self.file.as_deref()?, self.line?))
    }

    /// The frames of a whole stack. Native code that a runtime's has called is not the program's own.
    pub fn all_of(trace: &Trace) -> Vec<Self> {
        let mut frames: Vec<Self> = trace.iter().flat_map(Location::frames).collect();
        let is_caller = |frame: &Self| frame.own && frame.domain == Domain::Runtime;
        let called = frames.iter().position(is_caller).unwrap_or(0);
        frames[..called]
            .iter_mut()
            .for_each(|frame| frame.own = false);
        frames
    }
}

/// A stack, and the waiting that it stands for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stack {
    pub seconds: f64,
    /// Innermost first, and never empty.
    pub frames: Vec<Frame>,
}

/// The first stack of the heaviest function, and that function's share of `stacks`. One stack alone
/// says little: samples of one loop scatter over its lines and callees. `weigh` gives a stack's
/// function and its time.
pub fn heaviest<'a, S>(
    stacks: &'a [S],
    weigh: impl Fn(&'a S) -> (Option<&'a str>, f64),
) -> Option<(&'a S, f64)> {
    let (mut functions, mut total) = (BTreeMap::new(), 0.0);
    for stack in stacks {
        let (function, seconds) = weigh(stack);
        functions.entry(function).or_insert((stack, 0.0)).1 += seconds;
        total += seconds;
    }
    let (stack, seconds) = functions.into_values().max_by(|a, b| a.1.total_cmp(&b.1))?;
    (total > 0.0).then_some((stack, seconds / total))
}
