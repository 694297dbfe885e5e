//! Compiles an incident's driver, and knows the command that starts it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};

use crate::catalog::{Incident, Stage};
use crate::process;

pub struct Driver {
    command: Vec<String>,
    arguments: Vec<String>,
}

impl Driver {
    /// Compiles it unless the cached build is current.
    pub fn build(incident: &Incident, tools: &Path) -> Result<Self> {
        let build = Build {
            incident,
            source: incident.source(),
            cache: tools.join("incident-drivers"),
        };
        let source = text(&build.source);
        let command = match build.source.extension().and_then(|each| each.to_str()) {
            Some("java") => build.java()?,
            Some("go") => build.go()?,
            Some("cc") => build.cxx()?,
            Some("rs") => build.rust()?,
            Some("py") => {
                let python = tools.join("incidents-venv/bin/python");
                vec![text(&python), "-B".into(), source]
            }
            Some("js") => vec!["node".into(), source],
            Some("sh") => vec!["sh".into(), source],
            _ => bail!("{source} is in no known language"),
        };
        Ok(Self {
            command,
            arguments: incident.arguments.clone(),
        })
    }

    pub fn command(&self, stage: Stage) -> Vec<String> {
        [&self.command[..], &[stage.to_string()], &self.arguments].concat()
    }
}

struct Build<'a> {
    incident: &'a Incident,
    source: PathBuf,
    cache: PathBuf,
}

impl Build<'_> {
    fn java(&self) -> Result<Vec<String>> {
        let classes = self.product();
        let jars = self.incident.libraries.iter();
        let jars = jars.map(|jar| format!(":/usr/share/java/{jar}.jar"));
        let class_path = text(&classes) + &jars.collect::<String>();
        let mut javac = Command::new("javac");
        javac.args(["-cp", &class_path, "-d"]).arg(&classes);
        javac.arg("-sourcepath");
        self.compile(javac.arg(self.incident.language_folder()).arg(&self.source))?;
        Ok(vec!["java".into(), "-cp".into(), class_path, self.stem()])
    }

    fn go(&self) -> Result<Vec<String>> {
        let path = text(&self.incident.language_folder()) + ":/usr/share/gocode";
        let mut go = Command::new("go");
        go.env("GO111MODULE", "off").env("GOPATH", path);
        go.env("GOCACHE", self.cache.join("go"));
        self.compile(
            go.args(["build", "-o"])
                .arg(self.product())
                .arg(&self.source),
        )?;
        Ok(vec![text(&self.product())])
    }

    fn cxx(&self) -> Result<Vec<String>> {
        let mut gxx = Command::new("g++");
        gxx.args(["-std=c++17", "-O2", "-g", "-Wall", "-pthread", "-o"]);
        gxx.arg(self.product()).arg(&self.source);
        for library in &self.incident.libraries {
            let mut pkg_config = Command::new("pkg-config");
            let flags = process::output(pkg_config.args(["--cflags", "--libs", library]))?;
            gxx.args(flags.split_whitespace());
        }
        self.compile(&mut gxx)?;
        Ok(vec![text(&self.product())])
    }

    fn rust(&self) -> Result<Vec<String>> {
        let target = self.cache.join("rust");
        let mut cargo = Command::new("cargo");
        cargo.current_dir(self.incident.language_folder());
        cargo.args(["build", "--locked", "--release", "--bin", &self.stem()]);
        self.compile(cargo.arg("--target-dir").arg(&target))?;
        Ok(vec![text(&target.join("release").join(self.stem()))])
    }

    fn product(&self) -> PathBuf {
        self.cache.join(&self.incident.name)
    }

    fn stem(&self) -> String {
        text(Path::new(self.source.file_stem().unwrap_or_default()))
    }

    /// A build is current if it was made by the same command, after its language's folder changed.
    fn compile(&self, compiler: &mut Command) -> Result<()> {
        let stamp = self.product().with_added_extension("built");
        let recipe = format!("{compiler:?}");
        if fs::read_to_string(&stamp).is_ok_and(|built_by| built_by == recipe)
            && last_change(&stamp)? > last_change(&self.incident.language_folder())?
        {
            return Ok(());
        }
        let name = &self.incident.name;
        eprintln!("Compiling the driver of {name}");
        fs::create_dir_all(&self.cache)?;
        process::output(compiler).with_context(|| format!("cannot compile {name}"))?;
        Ok(fs::write(stamp, recipe)?)
    }
}

/// When a file, or any file below a folder, was last written.
fn last_change(path: &Path) -> Result<SystemTime> {
    if !path.is_dir() {
        return Ok(path.metadata()?.modified()?);
    }
    fs::read_dir(path)?.try_fold(SystemTime::UNIX_EPOCH, |latest, entry| {
        Ok(latest.max(last_change(&entry?.path())?))
    })
}

fn text(path: &Path) -> String {
    path.display().to_string()
}
