//! What the names in a stack suggest, where behaviour cannot tell two sorts of wait apart.

use super::observed::Path;
use crate::model::rules::names;
use crate::model::rules::primitives::Meaning;
use crate::model::steps::Step;

/// What a wait is for shows in so many of the program's innermost frames.
const NEAR: usize = 3;

/// How surely a name is that of a function which borrows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Borrowing {
    #[default]
    No,
    /// As `acquire` and `get_connection` are, which idle workers may call too.
    Perhaps,
    Surely,
}

/// What the names between a sleep and the function that has asked for it suggest.
#[derive(Clone, Copy, Default)]
pub struct Suggested {
    pub borrowing: Borrowing,
    pub work: bool,
    pub resting: bool,
    pub loading: bool,
}

/// Those of a function's name, and of its type's.
fn words(step: &Step) -> [Vec<String>; 2] {
    let name = names::of_function(&step.function);
    let parts = name.rsplit(['.', ':', '/']);
    let mut parts = parts.filter(|part| !part.is_empty() && !names::is_numbered(part));
    [(); 2].map(|()| names::words(parts.next().unwrap_or_default()))
}

fn has(step: &Step, meaning: Meaning) -> bool {
    words(step).iter().any(|words| meaning.is_among(words))
}

fn borrowing(step: &Step) -> Borrowing {
    let [verb, owner] = words(step);
    let is_lent = Meaning::Lent.is_among(&verb) || Meaning::Lent.is_among(&owner);
    let is_pool = verb.iter().chain(&owner).any(|word| word == "pool");
    let borrows = Meaning::Borrowing.is_among(&verb);
    let asks = borrows
        || Meaning::Acquiring.is_among(&verb)
        || (is_lent && Meaning::Getting.is_among(&verb));
    if has(step, Meaning::Work) {
        Borrowing::No
    } else if (borrows && (is_lent || verb.len() == 1)) || (asks && is_pool) {
        Borrowing::Surely
    } else if asks || (verb.len() == 1 && Meaning::Lent.is_among(&verb)) {
        Borrowing::Perhaps
    } else {
        Borrowing::No
    }
}

/// From the frames inside that at `asker`. Without one, from the innermost but for the thread's first.
pub fn suggested(path: &Path, asker: Option<usize>) -> Suggested {
    let end = asker.or(path.own().last()).unwrap_or(0);
    let inside = path.own().take_while(|&index| index < end);
    let inside = inside.map(|index| &*path.steps[index]);
    let inside = Vec::from_iter(inside.take(if asker.is_some() { 4 * NEAR } else { NEAR }));
    let any = |meaning| inside.iter().any(|step| has(step, meaning));
    Suggested {
        borrowing: inside
            .iter()
            .take(NEAR)
            .map(|step| borrowing(step))
            .max()
            .unwrap_or_default(),
        work: inside
            .iter()
            .take(NEAR)
            .any(|step| has(step, Meaning::Work)),
        resting: any(Meaning::Resting) || inside.iter().take(NEAR).any(|step| is_loop(step)),
        loading: any(Meaning::Loading)
            || asker.is_some_and(|at| has(&path.steps[at], Meaning::Loading)),
    }
}

fn is_loop(step: &Step) -> bool {
    let [verb, _] = words(step);
    Meaning::Looping.is_among(&verb) && !Meaning::Handling.is_among(&verb)
}

/// Whether the function at `index` is the loop of its thread, where a worker waits for work.
pub fn is_at_top(path: &Path, index: usize) -> bool {
    path.own().all(|other| other <= index) || is_loop(&path.steps[index])
}

/// Whether a function with a name of its own has called that at `index`.
pub fn has_named_caller(path: &Path, index: usize) -> bool {
    path.own()
        .any(|other| other > index && !path.steps[other].is_anonymous())
}

/// Whether the task serves a request that lasts for as long as its client likes.
pub fn is_in_stream(path: &Path) -> bool {
    path.own()
        .any(|index| has(&path.steps[index], Meaning::Streaming))
}

/// Whether the task is serving a request.
pub fn is_below_handler(path: &Path) -> bool {
    let mut callers = path.own().skip(1);
    callers.any(|index| Meaning::Handling.is_among(&words(&path.steps[index])[0]))
}

/// The index of the function that decides to wait: the program's innermost, but for wrappers of the sleep.
pub fn site(path: &Path) -> Option<usize> {
    let is_wrapper = |step: &Step| {
        Meaning::Sleeping.is_among(&words(step)[0])
            && !has(step, Meaning::Lent)
            && !has(step, Meaning::Work)
    };
    let mut near = path.own().take(NEAR);
    near.find(|&index| !is_wrapper(&path.steps[index]))
        .or(path.own().next())
}

/// The indices of the program's frames that have called the site's function, innermost first.
pub fn callers_of_site(path: &Path) -> impl Iterator<Item = usize> {
    let site = site(path);
    path.own().filter(move |&own| Some(own) > site)
}

/// Whether a frame is a database's or its client's.
pub fn is_query(step: &Step) -> bool {
    let library = Some(&step.module).filter(|module| module.contains(".so"));
    let mut all = [&step.function, &step.package]
        .into_iter()
        .filter(|_| step.is_own)
        .chain(library);
    all.any(|name| Meaning::Querying.is_among(&names::words(name)))
}
