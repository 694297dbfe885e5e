//! Reads a running daemon. It needs no privilege.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use ureq::tls::{RootCerts, TlsConfig};

use crate::commands::{cli, saved};
use crate::output::document::Document;
use crate::server::Token;

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BYTES: u64 = 512 << 20;

pub struct Client {
    agent: ureq::Agent,
    url: String,
    token: Option<Token>,
}

impl Client {
    pub fn new(cli::Daemon { url, token_file }: &cli::Daemon) -> Result<Self> {
        let agent = ureq::Agent::config_builder()
            .timeout_global(Some(TIMEOUT))
            .proxy(None)
            .tls_config(
                TlsConfig::builder()
                    .root_certs(RootCerts::PlatformVerifier)
                    .build(),
            )
            .build()
            .into();
        let scheme = if url.contains("://") { "" } else { "http://" };
        Ok(Self {
            agent,
            url: format!("{scheme}{}", url.trim_end_matches('/')),
            token: token_file.as_deref().map(Token::read).transpose()?,
        })
    }

    pub fn get(&self, route: &str) -> Result<Vec<u8>> {
        let mut request = self.agent.get(format!("{}{route}", self.url));
        if let Some(token) = &self.token {
            request = request.header("Authorization", token.header());
        }
        let body = request.call().and_then(|response| {
            response
                .into_body()
                .into_with_config()
                .limit(MAX_BYTES)
                .read_to_vec()
        });
        if let Err(ureq::Error::StatusCode(401)) = body {
            let problem = match self.token {
                Some(_) => "refuses this token",
                None => "needs a token",
            };
            bail!(
                "lockd at {} {problem}; give the daemon's token file with --token-file",
                self.url
            );
        }
        body.with_context(|| {
            format!(
                "cannot read lockd at {} (start `lockd serve`, or give its address with --url)",
                self.url
            )
        })
    }

    pub fn snapshot(&self) -> Result<Document> {
        saved::parse(&self.get("/api/v1/locks")?)
            .with_context(|| format!("{} does not answer as lockd does", self.url))
    }
}
