//! Tells systemd how the daemon is.

use std::convert::Infallible;
use std::time::Duration;

use sd_notify::NotifyState;

use super::Handle;

pub fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(status)]);
}

pub fn reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Feeds the watchdog for as long as the engine answers. It fails once the engine has stopped.
pub async fn watchdog(engine: &Handle) -> anyhow::Result<Infallible> {
    let patience = sd_notify::watchdog_enabled().unwrap_or(Duration::from_secs(60));
    loop {
        engine.ping().await?;
        notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(patience / 4).await;
    }
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}
