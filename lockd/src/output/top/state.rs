//! The latest snapshot, and what the keys have chosen.

use ratatui::crossterm::event::KeyCode;

use super::rates::{self, identity};
use super::services;
use crate::output::document::Document;
use crate::output::terminal::columns::{self, COLUMNS, LOST, Values};

const PAGE: usize = 10;

/// What the rows are.
#[derive(PartialEq, Eq)]
pub enum Rows {
    Locks,
    /// Each stands under the name of its first lock.
    Services,
    LocksOf(String),
}

pub struct State {
    pub(super) snapshot: Document,
    /// One for each lock of the snapshot.
    pub(super) rates: Vec<Values>,
    /// Indices of the snapshot's locks, as they are shown, each with its row's figures.
    pub(super) order: Vec<(usize, Values)>,
    pub(super) rows: Rows,
    pub(super) sorted_by: usize,
    pub(super) reversed: bool,
    pub(super) totals: bool,
    pub(super) detail: bool,
    pub(super) paused: bool,
    /// Why the last reading failed.
    pub(super) error: Option<String>,
    /// The selection follows this lock as it moves. Until one is chosen, it is the first row.
    chosen: Option<[String; 3]>,
}

impl State {
    pub fn new(snapshot: Document) -> Self {
        let mut state = Self {
            rates: rates::between(None, &snapshot),
            snapshot,
            order: Vec::new(),
            rows: Rows::Locks,
            sorted_by: LOST,
            reversed: false,
            totals: false,
            detail: true,
            paused: false,
            error: None,
            chosen: None,
        };
        state.sort();
        state
    }

    /// After a failure the last figures stay.
    pub fn update(&mut self, reading: anyhow::Result<Document>) {
        match reading {
            _ if self.paused => {}
            Err(error) => self.error = Some(error.root_cause().to_string()),
            Ok(now) => {
                // What answers after a failure may be another daemon.
                let before = self.error.take().is_none().then_some(&self.snapshot);
                if before.is_none_or(|before| before.uptime_seconds != now.uptime_seconds) {
                    self.rates = rates::between(before, &now);
                    self.snapshot = now;
                    self.sort();
                }
            }
        }
    }

    pub fn press(&mut self, key: KeyCode) {
        let row = self.selected_row();
        match key {
            KeyCode::Up | KeyCode::Char('k') => self.select(row.saturating_sub(1)),
            KeyCode::Down | KeyCode::Char('j') => self.select(row + 1),
            KeyCode::PageUp => self.select(row.saturating_sub(PAGE)),
            KeyCode::PageDown => self.select(row + PAGE),
            KeyCode::Home | KeyCode::Char('g') => self.chosen = None,
            KeyCode::End | KeyCode::Char('G') => self.select(usize::MAX),
            KeyCode::Left | KeyCode::Char('<') => self.sorted_by += COLUMNS.len() - 1,
            KeyCode::Right | KeyCode::Char('>') => self.sorted_by += 1,
            KeyCode::Char('r') => self.reversed ^= true,
            KeyCode::Char('s') => {
                self.rows = match (&self.rows, self.order.get(row)) {
                    (Rows::Locks, _) => Rows::Services,
                    (Rows::Services, Some(&(index, _))) => {
                        Rows::LocksOf(self.snapshot.locks[index].service.clone())
                    }
                    _ => Rows::Locks,
                }
            }
            KeyCode::Char('t') => self.totals ^= true,
            KeyCode::Char('p' | ' ') => self.paused ^= true,
            KeyCode::Enter | KeyCode::Char('d') => self.detail ^= true,
            _ => {}
        }
        self.sorted_by %= COLUMNS.len();
        self.sort();
    }

    fn values(&self, index: usize) -> Values {
        if self.totals {
            columns::totals(&self.snapshot.locks[index])
        } else {
            self.rates[index]
        }
    }

    pub(super) fn selected_row(&self) -> usize {
        let row_of = |chosen: &[String; 3]| {
            let parts = if self.rows == Rows::Services { 1 } else { 3 };
            (self.order.iter()).position(|&(index, _)| {
                chosen[..parts] == identity(&self.snapshot.locks[index])[..parts]
            })
        };
        self.chosen.as_ref().and_then(row_of).unwrap_or(0)
    }

    fn select(&mut self, row: usize) {
        let index = self.order.get(row).or(self.order.last());
        self.chosen =
            index.map(|&(index, _)| identity(&self.snapshot.locks[index]).map(Into::into));
    }

    /// In either direction, unknown figures follow known ones and unclassified waits come last.
    /// Ties keep the snapshot's ranking.
    fn sort(&mut self) {
        let sign = if self.reversed { 1.0 } else { -1.0 };
        let locks = &self.snapshot.locks;
        let key = |&(index, values): &(usize, Values)| {
            let value = values[self.sorted_by].map_or(f64::INFINITY, |value| sign * value);
            (locks[index].is_unclassified(), value)
        };
        let sorted = |mut rows: Vec<_>| {
            rows.sort_by(|a, b| {
                let (a, b) = (key(a), key(b));
                a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))
            });
            rows
        };
        let is_shown = |&index: &usize| match &self.rows {
            Rows::LocksOf(service) => locks[index].service == *service,
            Rows::Locks | Rows::Services => true,
        };
        let shown = (0..locks.len()).filter(is_shown);
        let mut order = sorted(shown.map(|index| (index, self.values(index))).collect());
        if self.rows == Rows::Services {
            order = sorted(services::group(locks, order.into_iter()));
        }
        self.order = order;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::example;

    #[test]
    fn the_selection_follows_its_lock_and_the_unknown_sorts_last() {
        let mut snapshot = Document::default();
        for (name, acquisitions) in [("a", None), ("b", Some(1)), ("c", Some(2))] {
            let mut lock = example::named(name).locks.remove(0);
            lock.acquisitions = acquisitions;
            snapshot.locks.push(lock);
        }
        let mut state = State::new(snapshot);
        for key in "jt<<".chars() {
            state.press(KeyCode::Char(key));
        }
        assert_eq!((shown(&state), state.selected_row()), (vec![2, 1, 0], 1));
        state.press(KeyCode::Char('r'));
        assert_eq!((shown(&state), state.selected_row()), (vec![1, 2, 0], 0));
    }

    fn shown(state: &State) -> Vec<usize> {
        state.order.iter().map(|&(index, _)| index).collect()
    }

    #[test]
    fn services_rank_by_their_sums_and_open_to_their_locks() {
        let mut snapshot = Document::default();
        for (service, wait_seconds) in [("one", 5.0), ("two", 4.0), ("two", 3.0)] {
            let mut lock = example::named(&wait_seconds.to_string()).locks.remove(0);
            (lock.service, lock.waiting_seconds) = (service.into(), Some(wait_seconds));
            lock.spin_seconds = None;
            snapshot.locks.push(lock);
        }
        let mut state = State::new(snapshot);
        state.press(KeyCode::Char('t'));
        for (rows, first_lost) in [(vec![1, 0], 7.0), (vec![1, 2], 4.0), (vec![0, 1, 2], 5.0)] {
            state.press(KeyCode::Char('s'));
            assert_eq!(shown(&state), rows);
            assert_eq!(state.order[0].1[LOST], Some(first_lost));
        }
    }
}
