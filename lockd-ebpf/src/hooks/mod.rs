//! The programs that all sources share. They name none.

mod control;
mod lifecycle;
mod switch;
mod waking;
