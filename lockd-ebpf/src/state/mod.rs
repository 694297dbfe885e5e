//! What is kept of watched processes and their threads, whatever their locks are.

pub mod cost;
pub mod counts;
pub mod incoming;
mod pid_filter;
pub mod processes;
pub mod quota;
pub mod requests;
pub mod selectors;
pub mod threads;
