//! The places in one file that stacks refer to. A stack outlives its process by an hour, and the file
//! must not, so each place can be *settled*: named for good, after which it needs no file.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use foldhash::HashMap;

use crate::model::{Code, Domain, Frame, Location};

/// One for each address, so it goes with the last stack that has it.
pub struct Place {
    address: u64,
    domain: Domain,
    module: Arc<str>,
    code: Mutex<State>,
}

#[derive(Clone)]
enum State {
    Open(Arc<dyn Code>),
    Settled(Arc<Names>),
}

/// All that a [`Code`] says of one address.
struct Names {
    function: Option<String>,
    entry: Option<u64>,
    call_site: String,
    is_runtime: bool,
    frames: Vec<Frame>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Place {
    fn ask<T>(&self, open: impl FnOnce(&dyn Code) -> T, settled: impl FnOnce(&Names) -> T) -> T {
        // Naming may take seconds, so it is not done under the lock.
        let state = lock(&self.code).clone();
        match state {
            State::Open(code) => open(&*code),
            State::Settled(names) => settled(&names),
        }
    }

    /// Without `lines` it is quick, and its frame has only a function.
    pub fn settle(&self, lines: bool) {
        let name = |code: &dyn Code| {
            let address = self.address;
            let (function, is_runtime) = (code.function(address), code.is_runtime(address));
            let call_site = code.call_site(address);
            let bare = || Frame {
                module: (*self.module).into(),
                own: !is_runtime,
                domain: self.domain,
                ..Frame::placeholder(function.as_ref().unwrap_or(&call_site))
            };
            Some(Names {
                frames: if lines {
                    code.frames(address)
                } else {
                    vec![bare()]
                },
                entry: code.entry(address),
                function,
                call_site,
                is_runtime,
            })
        };
        if let Some(names) = self.ask(name, |_| None) {
            // Closing the file can block, so it is not done under the lock either.
            let open = std::mem::replace(&mut *lock(&self.code), State::Settled(names.into()));
            drop(open);
        }
    }
}

impl Code for Place {
    fn function(&self, address: u64) -> Option<String> {
        self.ask(
            |code| code.function(address),
            |names| names.function.clone(),
        )
    }

    fn entry(&self, address: u64) -> Option<u64> {
        self.ask(|code| code.entry(address), |names| names.entry)
    }

    fn call_site(&self, address: u64) -> String {
        self.ask(
            |code| code.call_site(address),
            |names| names.call_site.clone(),
        )
    }

    fn is_runtime(&self, address: u64) -> bool {
        self.ask(|code| code.is_runtime(address), |names| names.is_runtime)
    }

    fn frames(&self, address: u64) -> Vec<Frame> {
        self.ask(|code| code.frames(address), |names| names.frames.clone())
    }

    fn module(&self) -> Option<&str> {
        (self.domain == Domain::Native).then_some(&self.module)
    }
}

/// It serves the file again if that is opened again, so a job that runs every minute adds to the same stacks.
pub struct Places {
    module: Arc<str>,
    known: Mutex<HashMap<(Domain, u64), Weak<Place>>>,
}

impl Places {
    pub fn of(module: &str) -> Self {
        Self {
            module: module.into(),
            known: Mutex::default(),
        }
    }

    /// `code` names the frames of that domain in this file.
    pub fn locate(
        &self,
        code: &Arc<impl Code + 'static>,
        domain: Domain,
        address: u64,
    ) -> Location {
        let mut known = lock(&self.known);
        let place = known.get(&(domain, address)).and_then(Weak::upgrade);
        let place = place.unwrap_or_else(|| {
            if known.len() == known.capacity() {
                known.retain(|_, place| place.strong_count() > 0);
                let live = known.len();
                known.reserve(live);
            }
            let place = Arc::new(Place {
                address,
                domain,
                module: self.module.clone(),
                code: Mutex::new(State::Open(code.clone())),
            });
            known.insert((domain, address), Arc::downgrade(&place));
            place
        });
        Location {
            code: Some(place),
            address,
        }
    }

    /// Whether a native frame is in this file.
    pub fn has(&self, location: &Location) -> bool {
        (location.module()).is_some_and(|module| std::ptr::eq(module, &*self.module))
    }

    pub fn are_used(&self) -> bool {
        (lock(&self.known).values()).any(|place| place.strong_count() > 0)
    }

    /// Those that keep the file open, in order of address.
    pub fn unsettled(&self) -> Vec<Arc<Place>> {
        let mut known = lock(&self.known);
        known.retain(|_, place| place.strong_count() > 0);
        known.shrink_to_fit();
        let mut places = Vec::from_iter(known.values().filter_map(Weak::upgrade));
        drop(known);
        places.retain(|place| place.ask(|_| true, |_| false));
        places.sort_by_key(|place| place.address);
        places
    }
}
