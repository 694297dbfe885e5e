//! The screen of `lockd top`: what it knows, and how that is drawn. It does no input or output.

mod detail;
mod rates;
mod services;
mod state;
mod view;

pub use state::State;
pub use view::draw;
