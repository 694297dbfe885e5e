//! Threads that wait on a channel while they hold std's mutex.

use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::problems::repeat;

const PACE: Duration = Duration::from_millis(20);

/// The workers share the receiving end, and are idle. After a few jobs, none comes for 6 s.
pub fn pool(jobs: u32) -> Value {
    let ((sender, inbox), (results, _done)) = (mpsc::channel(), mpsc::channel());
    let inbox = Mutex::new(inbox);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                loop {
                    let Ok(job) = inbox.lock().unwrap().recv() else {
                        break;
                    };
                    results.send(job).unwrap();
                }
            });
        }
        for job in 0..jobs {
            thread::sleep(PACE);
            sender.send(job).unwrap();
        }
        if jobs < 10 {
            thread::sleep(Duration::from_secs(6));
        }
        drop(sender);
    });
    json!({})
}

/// The threads share one connection to a slow server, and hold each other up.
pub fn calls() -> Value {
    let ((requests, inbox), (answers, replies)) = (mpsc::channel(), mpsc::channel());
    thread::spawn(move || {
        for () in inbox {
            thread::sleep(PACE);
            answers.send(()).unwrap();
        }
    });
    let connection = Mutex::new((requests, replies));
    repeat(4, |_| {
        let connection = connection.lock().unwrap();
        connection.0.send(()).unwrap();
        connection.1.recv().unwrap();
        drop(connection);
        thread::sleep(PACE / 20);
    });
    json!({})
}
