//! A stand-in for the daemon, on loopback and below a path prefix, as behind a proxy.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use serde_json::Value;

#[derive(Default)]
pub struct Answers {
    /// Without one, connections are closed unanswered.
    pub snapshot: Option<Value>,
    /// Changes the snapshot after each reading.
    pub advance: Option<fn(&mut Value)>,
    pub page: String,
    /// What the snapshot takes, if anything.
    pub token: Option<&'static str>,
}

pub struct Mock {
    pub url: String,
    answers: Arc<Mutex<Answers>>,
}

impl Mock {
    pub fn serving(snapshot: Value) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/behind/", listener.local_addr().unwrap());
        let answers = Arc::new(Mutex::new(Answers {
            snapshot: Some(snapshot),
            ..Answers::default()
        }));
        let shared = answers.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                // A browser opens connections that it does not use.
                let answers = shared.clone();
                thread::spawn(move || answer(&stream, &answers));
            }
        });
        Self { url, answers }
    }

    pub fn answers(&self) -> MutexGuard<'_, Answers> {
        self.answers.lock().unwrap()
    }
}

fn answer(mut stream: &TcpStream, answers: &Mutex<Answers>) -> io::Result<()> {
    let lines = BufReader::new(stream).lines().map_while(Result::ok);
    let request: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let answers = &mut *answers.lock().unwrap();
    let allowed = answers.token.is_none_or(|token| {
        (request.iter()).any(|line| *line == format!("Authorization: Bearer {token}"))
    });
    let path = request.first().and_then(|line| line.split(' ').nth(1));
    let (status, body) = match (path, &mut answers.snapshot) {
        (_, None) => return Ok(()),
        (Some("/behind/"), _) => ("200 OK\r\nContent-Type: text/html", answers.page.clone()),
        (Some("/behind/api/v1/locks"), _) if !allowed => ("401 Unauthorized", String::new()),
        (Some("/behind/api/v1/locks"), Some(snapshot)) => {
            let body = snapshot.to_string();
            answers.advance.inspect(|advance| advance(snapshot));
            ("200 OK", body)
        }
        _ => ("404 Not Found", String::new()),
    };
    let length = body.len();
    write!(
        stream,
        "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{body}"
    )
}
