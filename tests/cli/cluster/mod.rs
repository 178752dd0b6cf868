//! `--dask`, on a real scheduler and workers on loopback. `GLMFIT_PYTHON` names a Python that has Dask.

mod answers;
mod faults;

use crate::support::{BINARY, Run, Scratch};
use serde_json::{Value, json};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub fn python() -> String {
    std::env::var("GLMFIT_PYTHON").unwrap_or("python3".to_string())
}

/// Only a hang reaches this limit.
#[track_caller]
fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(180);
    while !is_so() {
        assert!(Instant::now() < deadline, "it never came about that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// The whole argument. The bridge's command line has the same word within its source.
const PARTITION: &str = "\0--partition\0";

/// The live processes that were started from a scratch folder, and whose command line has a word.
fn processes(scratch: &Scratch, word: &str) -> Vec<String> {
    let own = format!("TMPDIR={}", scratch.path("").display().to_string().trim_end_matches('/'));
    let has = |process: &str, file: &str, text: &str| {
        std::fs::read(format!("/proc/{process}/{file}")).is_ok_and(|it| String::from_utf8_lossy(&it).contains(text))
    };
    let all = std::fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    all.filter(|process| has(process, "environ", &own) && has(process, "cmdline", word)).collect()
}

pub struct Cluster {
    pub address: String,
    home: Scratch,
    nodes: Vec<Child>,
}

impl Cluster {
    pub fn start() -> Self {
        Self::start_with(Path::new(BINARY).parent().unwrap(), "tcp")
    }

    /// Three workers of one thread, which find glmfit in `folder`. Under `tls`, Dask's configuration is in the cluster's home.
    fn start_with(folder: &Path, protocol: &str) -> Self {
        let mut cluster = Self { address: String::new(), home: Scratch::new(), nodes: Vec::new() };
        cluster.home.write("dask.yaml", if protocol == "tls" { cluster.certify() } else { String::new() });
        cluster.node(folder, &format!("dask_scheduler --port 0 --protocol {protocol}"));
        let mut about = Value::Null;
        wait_until("the scheduler runs", || {
            assert!(cluster.nodes[0].try_wait().unwrap().is_none(), "{} has no Dask", python());
            let text = std::fs::read_to_string(cluster.home.path("scheduler.json")).unwrap_or_default();
            about = serde_json::from_str(&text).unwrap_or_default();
            about["address"].is_string()
        });
        cluster.address = about["address"].as_str().unwrap().to_string();
        cluster.node(folder, &format!("dask_worker --nworkers 3 --nthreads 1 --memory-limit 4G --protocol {protocol}"));
        let script = "import distributed, sys; distributed.Client(sys.argv[1]).wait_for_workers(3, 180)";
        Run::of(cluster.configured(&mut cluster.home.command(&python())).args(["-c", script, &cluster.address]), b"")
            .text();
        cluster
    }

    /// Makes one certificate for all parties, and returns a configuration that requires it.
    fn certify(&self) -> String {
        self.home
            .shell("openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem")
            .text();
        let [key, cert] = ["key.pem", "cert.pem"].map(|name| self.home.path(name));
        let party = json!({"key": key, "cert": cert});
        let tls = json!({"ca-file": cert, "scheduler": party, "worker": party, "client": party});
        json!({"distributed": {"comm": {"require-encryption": true, "tls": tls}}}).to_string()
    }

    fn configured<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("DASK_CONFIG", self.home.path("dask.yaml"))
    }

    fn node(&mut self, folder: &Path, line: &str) {
        let line = format!(
            "-m distributed.cli.{line} --scheduler-file scheduler.json --host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
        );
        let mut command = self.home.command(&python());
        self.configured(&mut command)
            .args(line.split(' '))
            .env("PATH", format!("{}:{}", folder.display(), std::env::var("PATH").unwrap()));
        self.nodes.push(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    }

    pub fn run(&self, scratch: &Scratch, line: &str) -> Run {
        self.run_command(scratch.command(BINARY).args(shlex::split(line).unwrap()))
    }

    /// Runs glmfit on the cluster. A folder of JSON parts is joined, and stands for standard output.
    pub fn run_command(&self, command: &mut Command) -> Run {
        self.configured(command).args(["--dask", &self.address]);
        let has = |word: &str| command.get_args().any(|argument| argument == word);
        if !(has("predict") || has("residuals")) || has("-o") {
            return Run::of(command, b"");
        }
        let scratch = Scratch::new();
        let mut run = Run::of(command.arg("-o").arg(scratch.path("out")), b"");
        let mut joined: Option<Value> = None;
        for path in glob::glob(scratch.path("out/*.json").to_str().unwrap()).unwrap() {
            let part: Value = serde_json::from_slice(&std::fs::read(path.unwrap()).unwrap()).unwrap();
            match &mut joined {
                Some(joined) => joined["rows"].as_array_mut().unwrap().extend(part["rows"].as_array().unwrap().clone()),
                None => joined = Some(part),
            }
        }
        run.stdout = joined.map_or(run.stdout, |joined| joined.to_string());
        run
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.home.shell(&format!("kill -KILL {}", processes(&self.home, "").join(" ")));
        for node in &mut self.nodes {
            node.wait().unwrap();
        }
    }
}
