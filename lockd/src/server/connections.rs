//! Bounds how many clients are served at once, and for how long.
//!
//! A connection carries one request. So a single deadline covers every way to be slow, and no idle
//! client keeps a place.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::config::HttpLimits;

/// A lack of descriptors or memory does not pass at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

pub async fn accept(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    routes: Router,
    limits: HttpLimits,
) -> Infallible {
    let places = Arc::new(Semaphore::new(limits.connections));
    loop {
        // Clients beyond the limit wait in the kernel's backlog, where they cost lockd nothing.
        let place = places.clone().acquire_owned().await;
        match listener.accept().await {
            Ok((stream, _)) => {
                let (tls, routes) = (tls.clone(), routes.clone());
                tokio::spawn(async move {
                    // At this level, so that a client cannot fill the log.
                    match timeout(
                        limits.connection_timeout,
                        serve(stream, tls, routes, limits),
                    )
                    .await
                    {
                        Ok(Ok(())) => {}
                        Ok(Err(error)) => tracing::debug!("dropped a client: {error}"),
                        Err(_) => tracing::debug!("dropped a client after http.connection_timeout"),
                    }
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

async fn serve(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    routes: Router,
    limits: HttpLimits,
) -> Result<()> {
    match tls {
        Some(tls) => {
            answer(
                timeout(limits.request_timeout, tls.accept(stream)).await??,
                routes,
                limits,
            )
            .await
        }
        None => answer(stream, routes, limits).await,
    }
}

async fn answer(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    routes: Router,
    limits: HttpLimits,
) -> Result<()> {
    let connection = http1::Builder::new()
        .keep_alive(false)
        .timer(TokioTimer::new())
        .header_read_timeout(limits.request_timeout)
        .max_buf_size(limits.request_bytes)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    Ok(connection.await?)
}
