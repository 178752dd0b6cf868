//! Running glmfit in a scratch folder, and making data for it.

use serde_json::Value;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub const BINARY: &str = env!("CARGO_BIN_EXE_glmfit");

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The path of a file in data/.
pub fn data(name: &str) -> String {
    root().join("data").join(name).to_string_lossy().into_owned()
}

#[derive(Debug)]
pub struct Run {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn of(command: &mut Command, stdin: &[u8]) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut pipe = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            if stdin.is_empty() {
                drop(pipe);
            } else {
                // A run that needs no input may close the pipe first.
                scope.spawn(move || pipe.write_all(stdin).ok());
            }
            child.wait_with_output().unwrap()
        });
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn text(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// Asserts an exit code, nothing on standard output, a remedy, and some words in the message.
    #[track_caller]
    pub fn refuses(self, code: i32, words: &[&str]) {
        assert_eq!((self.code, self.stdout.as_str()), (Some(code), ""), "{}", self.stderr);
        assert!(words.iter().chain(&["help"]).all(|word| self.stderr.contains(word)), "{words:?} in {}", self.stderr);
    }
}

pub struct Scratch(tempfile::TempDir, Option<&'static str>);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap(), None)
    }

    /// Moves the sizes at which algorithms switch.
    pub fn with_sizes(self, sizes: &'static str) -> Self {
        Self(self.0, Some(sizes))
    }

    /// A folder that holds `d.csv`.
    pub fn with(content: impl AsRef<[u8]>) -> Self {
        let scratch = Self::new();
        scratch.write("d.csv", content);
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn files(&self) -> usize {
        std::fs::read_dir(self.0.path()).unwrap().count()
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
        command
            .current_dir(self.0.path())
            .env("PATH", path)
            .env("TMPDIR", self.0.path())
            .env_remove("RUST_BACKTRACE")
            .envs(self.1.map(|sizes| ("GLMFIT_SIZES", sizes)));
        command
    }

    /// `line` is split as a shell would split it.
    pub fn pipe(&self, line: &str, stdin: &[u8]) -> Run {
        Run::of(self.command(BINARY).args(shlex::split(line).unwrap()), stdin)
    }

    pub fn run(&self, line: &str) -> Run {
        self.pipe(line, b"")
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).json()
    }

    pub fn shell(&self, script: &str) -> Run {
        Run::of(self.command("bash").args(["-e", "-o", "pipefail", "-c", script]), b"")
    }
}

/// A column of a result's table, with NaN for what is not a number. The table must have rows, and that column.
#[track_caller]
pub fn column(result: &Value, name: &str) -> Vec<f64> {
    let rows = result.get("coefficients").unwrap_or(&result["rows"]);
    let rows = rows.as_array().unwrap();
    assert!(!rows.is_empty() && rows.iter().all(|row| row.get(name).is_some()), "no column {name}");
    rows.iter().map(|row| row[name].as_f64().unwrap_or(f64::NAN)).collect()
}

pub fn matrix(result: &Value) -> Vec<Vec<f64>> {
    serde_json::from_value(result["values"].clone()).unwrap()
}

pub fn warnings(result: &Value) -> Vec<&str> {
    result["warnings"].as_array().unwrap().iter().map(|warning| warning["code"].as_str().unwrap()).collect()
}

#[track_caller]
pub fn assert_close(got: &[f64], want: &[f64], tolerance: f64, what: &str) {
    let is_close = |(a, b): (&f64, &f64)| (a - b).abs() <= tolerance * (b.abs() + 1e-3) || (a.is_nan() && b.is_nan());
    assert!(got.len() == want.len() && got.iter().zip(want).all(is_close), "{what}: {got:?} against {want:?}");
}

#[track_caller]
pub fn assert_same_fit(got: &Value, want: &Value, tolerance: f64, what: &str) {
    assert!(got["n_obs"].is_u64() && got["n_obs"] == want["n_obs"], "{what}");
    for name in ["estimate", "std_error"] {
        assert!(column(want, name).iter().any(|value| value.is_finite()), "{what}: no {name}");
        assert_close(&column(got, name), &column(want, name), tolerance, what);
    }
}

/// A run waits for much of its time, for the system or for its own threads, so there are more at once than cores.
pub fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    use rayon::prelude::*;
    let threads = 3 * std::thread::available_parallelism().map_or(1, usize::from);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
    pool.install(|| items.par_iter().with_max_len(1).map(&work).collect())
}

pub fn normal(rng: &mut fastrand::Rng) -> f64 {
    (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos()
}

/// The arrivals of unit rate within a time of `mean`.
pub fn poisson(rng: &mut fastrand::Rng, mean: f64) -> f64 {
    let mut waited = -rng.f64().ln();
    let mut count = 0.0;
    while waited < mean {
        waited -= rng.f64().ln();
        count += 1.0;
    }
    count
}

/// Seeded rows with a count, a binary outcome and an amount that depend on two numbers and two factors.
/// `h` has `levels` levels.
pub fn simulated(seed: u64, rows: usize, levels: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut text = "count,event,amount,x,z,g,h,w\n".to_string();
    for row in 0..rows {
        let (x, z, g, h) = (2.0 * rng.f64() - 1.0, 10.0 * rng.f64(), rng.usize(..4), row % levels);
        let mean = (0.8 + 0.5 * x - 0.05 * z + 0.2 * g as f64 + 0.3 * (h as f64).sin()).exp();
        let count = poisson(&mut rng, mean);
        let (event, amount) = (u8::from(rng.f64() < mean / (2.5 + mean)), mean * (0.5 + rng.f64()));
        text += &format!(
            "{count},{event},{amount:.4},{x:.4},{z:.2},{},h{h:04},{}\n",
            ["a", "b", "c", "d"][g],
            rng.u8(1..4)
        );
    }
    text
}
