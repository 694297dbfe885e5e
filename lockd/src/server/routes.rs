//! The routes.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use futures_util::stream;
use serde::Deserialize;

use crate::output::document::Document;
use crate::output::profile::Side;
use crate::output::{flame, folded, json, page, pprof, prometheus};

type Handle = crate::engine::Handle<Document>;

/// An engine that takes longer than this to answer is not healthy.
const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

/// What a connection must have left after a profile's window.
const TIME_TO_ANSWER: Duration = Duration::from_secs(2);

/// The query of the routes that serve stacks.
#[derive(Deserialize)]
struct Choice {
    #[serde(default)]
    side: Side,
    /// For the next so many seconds alone.
    seconds: Option<f64>,
}

type Render = fn(&Document, Side) -> Result<Vec<u8>>;

/// A connection ends after `timeout`.
pub fn router(engine: Handle, timeout: Duration) -> Router {
    let folded: Render = |snapshot, side| Ok(folded::render(snapshot, side).into());
    let longest = timeout.saturating_sub(TIME_TO_ANSWER);
    Router::new()
        .route("/", get(index))
        .route("/metrics", get(metrics))
        .route("/api/v1/locks", get(locks))
        .route(
            "/debug/pprof/contention",
            stacks(
                "application/octet-stream",
                [pprof::render, pprof::render_window],
                longest,
            ),
        )
        .route(
            "/debug/folded",
            stacks("text/plain; charset=utf-8", [folded; 2], longest),
        )
        .route(
            "/debug/flamegraph.svg",
            stacks("image/svg+xml", [flame::render; 2], longest),
        )
        .route("/healthz", get(health))
        .with_state(engine)
}

/// It holds no figures, and so needs no token: its script asks for one.
async fn index() -> impl IntoResponse {
    (
        [(CONTENT_SECURITY_POLICY, page::policy())],
        Html(page::live()),
    )
}

async fn metrics(State(engine): State<Handle>) -> Response {
    let body = |snapshot| Body::from_stream(stream::iter(prometheus::render(snapshot)));
    answer(prometheus::CONTENT_TYPE, engine.snapshot().await.map(body))
}

async fn locks(State(engine): State<Handle>) -> Response {
    let render = |snapshot: &Document| Ok(json::compact(snapshot)?.into());
    respond(engine.diagnosis().await, "application/json", render).await
}

/// The first renders all that has been seen, and the second a window of at most `longest`.
fn stacks(
    content_type: &'static str,
    [whole, window]: [Render; 2],
    longest: Duration,
) -> MethodRouter<Handle> {
    get(
        move |State(engine): State<Handle>, Query(Choice { side, seconds })| async move {
            let (snapshot, render) = match seconds.map(Duration::try_from_secs_f64) {
                None => (engine.diagnosis().await, whole),
                Some(Ok(length)) if !length.is_zero() && length <= longest => {
                    (engine.profile(length).await, window)
                }
                Some(_) => {
                    let longest = longest.as_secs();
                    let problem = format!(
                        "seconds must be above 0 and at most {longest}; for longer, raise http.connection_timeout\n"
                    );
                    // With that header, `go tool pprof` shows the text.
                    return (StatusCode::BAD_REQUEST, [("X-Go-Pprof", "1")], problem)
                        .into_response();
                }
            };
            respond(snapshot, content_type, move |snapshot| {
                render(snapshot, side)
            })
            .await
        },
    )
}

async fn respond(
    snapshot: Result<Arc<Document>>,
    content_type: &'static str,
    render: impl FnOnce(&Document) -> Result<Vec<u8>> + Send + 'static,
) -> Response {
    let body = async { tokio::task::spawn_blocking(move || render(&*snapshot?)).await? };
    answer(content_type, body.await.map(Body::from))
}

fn answer(content_type: &'static str, body: Result<Body>) -> Response {
    let headers = [
        (CONTENT_TYPE, content_type),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // Of these bodies, a browser runs only the flame graph.
        (CONTENT_SECURITY_POLICY, flame::POLICY),
        (CACHE_CONTROL, "no-store"),
    ];
    match body {
        Ok(body) => (headers, body).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n")).into_response(),
    }
}

async fn health(State(engine): State<Handle>) -> (StatusCode, &'static str) {
    match tokio::time::timeout(HEALTH_TIMEOUT, engine.ping()).await {
        Ok(Ok(())) => (StatusCode::OK, "ok\n"),
        _ => (
            StatusCode::SERVICE_UNAVAILABLE,
            "the engine does not answer\n",
        ),
    }
}
