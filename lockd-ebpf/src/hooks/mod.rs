//! The programs that all sources share. They name none.

mod control;
mod file_locks;
mod lifecycle;
mod resumed;
mod survey;
mod switch;
mod tick;
mod waking;
