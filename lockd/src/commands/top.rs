//! `lockd top`.

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::commands::cli;
use crate::commands::client::Client;
use crate::output::document::Document;
use crate::output::terminal::colour_is_wanted;
use crate::output::top::{self, State};

const INTERVAL: Duration = Duration::from_secs(1);
/// A daemon that is slow to answer is asked less often, but at least this often.
const LONGEST_INTERVAL: Duration = Duration::from_secs(10);

enum Message {
    Input(io::Result<Event>),
    Reading(Box<Result<Document>>),
    Signal(SignalKind),
}

pub async fn top(options: cli::Daemon) -> Result<ExitCode> {
    ensure!(
        io::stdin().is_terminal() && io::stdout().is_terminal(),
        "top needs a terminal; for a pipe or a file, use `lockd report`"
    );
    let client = Client::new(&options)?;
    let mut state = State::new(client.snapshot()?);

    let (outbox, mut inbox) = mpsc::channel(16);
    forward_signals(&outbox)?;
    let _restore = Restore;
    let mut terminal = ratatui::try_init().context("cannot set up the terminal")?;
    forward(&outbox, || Message::Input(event::read()));
    let mut pause = INTERVAL;
    forward(&outbox, move || {
        thread::sleep(pause);
        let start = Instant::now();
        let reading = client.snapshot();
        pause = (start.elapsed() * 4).clamp(INTERVAL, LONGEST_INTERVAL);
        Message::Reading(reading.into())
    });

    let colour = colour_is_wanted();
    loop {
        terminal.draw(|frame| top::draw(frame, &state, colour))?;
        match inbox.recv().await.context("top's threads have stopped")? {
            Message::Reading(reading) => state.update(*reading),
            Message::Signal(kind) => return Ok(ExitCode::from(128 + kind.as_raw_value() as u8)),
            Message::Input(input) => match input.context("cannot read the terminal")? {
                Event::Key(key) if quits(key) => return Ok(ExitCode::SUCCESS),
                Event::Key(key) => state.press(key.code),
                _ => {}
            },
        }
    }
}

fn quits(key: KeyEvent) -> bool {
    matches!(
        (key.code, key.modifiers),
        (KeyCode::Char('q') | KeyCode::Esc, _) | (KeyCode::Char('c'), KeyModifiers::CONTROL)
    )
}

/// Calls `next`, which blocks, on a thread of its own for as long as anyone listens.
fn forward(outbox: &mpsc::Sender<Message>, mut next: impl FnMut() -> Message + Send + 'static) {
    let outbox = outbox.clone();
    thread::spawn(move || while outbox.blocking_send(next()).is_ok() {});
}

/// These would otherwise end the process with the terminal still raw.
fn forward_signals(outbox: &mpsc::Sender<Message>) -> Result<()> {
    for number in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM] {
        let kind = SignalKind::from_raw(number);
        let (mut signals, outbox) = (signal(kind)?, outbox.clone());
        tokio::spawn(async move {
            signals.recv().await;
            let _ = outbox.send(Message::Signal(kind)).await;
        });
    }
    Ok(())
}

/// Gives the terminal back on every return. On a panic ratatui's hook does.
struct Restore;

impl Drop for Restore {
    fn drop(&mut self) {
        let _ = ratatui::try_restore();
    }
}
