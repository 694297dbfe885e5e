//! Serves the routes to clients that may be slow, many or unknown.

mod connections;
mod routes;
pub mod tls;
mod token;

use std::net::SocketAddr;

use axum::{Router, middleware};
pub use connections::accept;
pub use routes::router;
pub use token::Token;
use tokio::sync::watch;
use tower_http::compression::predicate::{DefaultPredicate, NotForContentType, Predicate};
use tower_http::compression::{CompressionLayer, CompressionLevel};
use tower_http::limit::RequestBodyLimitLayer;

/// Puts the token in front of the routes, and gzip behind them.
pub fn wrap(routes: Router, token: watch::Receiver<Option<Token>>) -> Router {
    // A pprof profile is compressed already.
    let worthwhile =
        DefaultPredicate::new().and(NotForContentType::const_new("application/octet-stream"));
    let gzip = CompressionLayer::new()
        .quality(CompressionLevel::Fastest)
        .compress_when(worthwhile);
    routes
        .layer(gzip)
        // No route takes a body.
        .layer(RequestBodyLimitLayer::new(0))
        .layer(middleware::from_fn_with_state(token, token::require))
}

/// What to tell an operator whose settings show stacks and names to the network.
pub fn exposure(listen: SocketAddr, token: Option<&Token>) -> Option<String> {
    (!listen.ip().to_canonical().is_loopback() && token.is_none()).then(|| {
        format!(
            "anyone who can reach {listen} can read the names and stacks of watched programs; \
             set token_file or --token-file, or listen on loopback"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_open_port_beyond_loopback_is_warned_of() {
        let token = Token::parse("0123456789abcdef").unwrap();
        for (listen, exposed) in [
            ("127.0.0.1:1", false),
            ("127.8.8.8:1", false),
            ("[::1]:1", false),
            ("[::ffff:127.0.0.1]:1", false),
            ("0.0.0.0:1", true),
            ("[::]:1", true),
            ("192.0.2.1:1", true),
        ] {
            let listen = listen.parse().unwrap();
            assert_eq!(exposure(listen, None).is_some(), exposed, "{listen}");
            assert_eq!(exposure(listen, Some(&token)), None);
        }
    }
}
