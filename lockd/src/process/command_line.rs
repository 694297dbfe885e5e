//! Tells from an interpreter's command line which program it runs.

use std::fs::File;
use std::io::Read;

use super::watchdog::{self, Subject};
use crate::model::text;

/// A class path can be long.
const MOST_BYTES: u64 = 1 << 20;
const MOST_CHARACTERS: usize = 100;

/// The options that take the next argument as their value.
const JAVA_OPTIONS: [&str; 14] = [
    "-cp",
    "-classpath",
    "--class-path",
    "-p",
    "--module-path",
    "--upgrade-module-path",
    "--add-modules",
    "--limit-modules",
    "--add-reads",
    "--add-exports",
    "--add-opens",
    "--patch-module",
    "--enable-native-access",
    "--source",
];
const PYTHON_OPTIONS: [&str; 3] = ["-W", "-X", "--check-hash-based-pycs"];

pub fn of(pid: u32) -> Option<Vec<String>> {
    let read = move || {
        let (file, mut bytes) = (File::open(format!("/proc/{pid}/cmdline")).ok()?, Vec::new());
        file.take(MOST_BYTES).read_to_end(&mut bytes).ok()?;
        Some(bytes.split(|&byte| byte == 0).map(text::clean).collect())
    };
    watchdog::run(Subject::Process(pid), read).ok()?
}

/// `None` for another executable, and for a program without a name.
pub fn program(executable: &str, arguments: &[String]) -> Option<String> {
    let (is_java, is_python) = (executable == "java", executable.starts_with("python"));
    let (first, rest) = arguments.split_first()?;
    // A process may have written a title over its arguments, such as `gunicorn: worker [app]`.
    if let Some((title, _)) = first.split_once(": ").filter(|_| is_python) {
        return Some(title.chars().take(MOST_CHARACTERS).collect());
    }
    let options: &[&str] = if is_java {
        &JAVA_OPTIONS
    } else {
        &PYTHON_OPTIONS
    };
    let mut rest = rest.iter().filter(|_| is_java || is_python);
    let name = loop {
        match rest.next()?.as_str() {
            option if options.contains(&option) => _ = rest.next(),
            "-c" | "-" if is_python => return None,
            option if option.starts_with(['-', '@']) => {
                let attached = option.strip_prefix(if is_java { "--module=" } else { "-m" });
                if let Some(module) = attached.filter(|module| !module.is_empty()) {
                    break module;
                }
            }
            name => break name,
        }
    };
    let name = name.trim_end_matches('/').rsplit('/').next()?;
    Some(name.chars().take(MOST_CHARACTERS).collect()).filter(|name| name != text::UNNAMED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_and_their_values_are_passed_over() {
        for (line, name) in [
            (
                "java -Xmx1g -cp a.jar:b.jar -Dx=y org.shop.Main -v",
                Some("org.shop.Main"),
            ),
            (
                "java @options --add-opens a/b=c -jar /srv/shop.jar start",
                Some("shop.jar"),
            ),
            ("java -p lib -m shop/org.shop.Main", Some("org.shop.Main")),
            (
                "python3.11 -u -X dev /usr/bin/gunicorn app:app",
                Some("gunicorn"),
            ),
            ("python3 -m celery worker", Some("celery")),
            ("python3 -mhttp.server", Some("http.server")),
            ("python3 -c pass", None),
            ("python3", None),
            ("nginx site.conf", None),
        ] {
            let arguments = Vec::from_iter(line.split(' ').map(String::from));
            assert_eq!(
                program(&arguments[0], &arguments).as_deref(),
                name,
                "{line}"
            );
        }
        assert_eq!(
            program("python3.11", &["gunicorn: worker [app]".into()]).unwrap(),
            "gunicorn"
        );
    }
}
