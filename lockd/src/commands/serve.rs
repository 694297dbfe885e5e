//! `lockd serve`.

use std::convert::Infallible;
use std::process::ExitCode;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tracing::level_filters::LevelFilter;

use super::{Handle, descriptors, logging, systemd};
use crate::config::{Config, Flags};
use crate::engine::Scope;
use crate::server::{self, Token};

pub async fn serve(flags: Flags) -> Result<ExitCode> {
    logging::init(LevelFilter::INFO)?;
    let config = Config::load(&flags)?;
    tracing::debug!("{config:?}");
    if flags.check {
        println!("the settings are valid");
        return Ok(ExitCode::SUCCESS);
    }
    let (token, current_token) = watch::channel(token_of(&config)?);
    let files = config
        .certificate_file
        .as_ref()
        .zip(config.key_file.as_ref());
    let tls = files
        .map(|(certificate, key)| server::tls::acceptor(certificate, key))
        .transpose()?;
    let (mut terminate, mut interrupt, hangup) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::hangup())?,
    );
    descriptors::raise_limit();
    let engine = Handle::start(Scope::Host, config.settings()).await?;
    let listener = TcpListener::bind(config.listen).await.with_context(|| {
        format!(
            "cannot listen on {} (choose another address with --listen)",
            config.listen
        )
    })?;
    let scheme = if tls.is_some() { "https" } else { "http" };
    let status = format!("serving on {scheme}://{}", listener.local_addr()?);
    tracing::info!("{status}");
    systemd::ready(&status);

    let routes = server::wrap(
        server::router(engine.clone(), config.http.connection_timeout),
        current_token,
    );
    let clients = server::accept(listener, tls, routes, config.http);
    let settings = InForce {
        flags,
        config,
        token,
    };
    // Nothing is pinned or saved: when the process ends, the kernel takes every probe off.
    tokio::select! {
        never = clients => match never {},
        never = settings.follow(hangup, &engine, &status) => match never {},
        Err(error) = systemd::watchdog(&engine) => return Err(error),
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    systemd::stopping();
    tracing::info!("stopping");
    Ok(ExitCode::SUCCESS)
}

/// What is in force.
struct InForce {
    flags: Flags,
    config: Config,
    token: watch::Sender<Option<Token>>,
}

impl InForce {
    async fn follow(mut self, mut hangup: Signal, engine: &Handle, status: &str) -> Infallible {
        loop {
            hangup.recv().await;
            systemd::reloading();
            match self.reload(engine).await {
                Ok(()) => {
                    tracing::info!("reloaded the settings");
                    systemd::ready(status);
                }
                Err(error) => {
                    engine.note_failed_reload().await;
                    tracing::error!("keeping the old settings: {error:#}");
                    systemd::ready(&format!("{status}; the last reload failed"));
                }
            }
        }
    }

    /// If it fails, nothing has changed.
    async fn reload(&mut self, engine: &Handle) -> Result<()> {
        let mut config = Config::load(&self.flags)?;
        let fixed = config.keep_fixed(&self.config);
        let token = token_of(&config)?;
        engine.reconfigure(config.settings()).await?;
        self.token.send_replace(token);
        self.config = config;
        for key in fixed {
            tracing::warn!("the change to {key} needs a restart of lockd");
        }
        Ok(())
    }
}

fn token_of(config: &Config) -> Result<Option<Token>> {
    let token = config.token_file.as_deref().map(Token::read).transpose()?;
    if let Some(warning) = server::exposure(config.listen, token.as_ref()) {
        tracing::warn!("{warning}");
    }
    Ok(token)
}
