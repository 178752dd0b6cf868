//! The end of the pipes in the user's own process. It runs the bridge in the user's Python, and merges the sums.

use super::super::error::refusal;
use super::super::progress;
use super::super::sum::Sum;
use super::super::text::shortened;
use super::wire::{self, Command, GREETING, Message, MessageKind, Packet};
use anyhow::{Result, anyhow};
use serde::Serialize;
use serde_json::json;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{self, Child, ChildStdout, Stdio};

/// `python -c` would otherwise import from the current folder, which may hold anything.
const BRIDGE: &str =
    concat!("import sys; sys.path = [folder for folder in sys.path if folder]\n", include_str!("bridge.py"));

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Address {
    Scheduler(String),
    /// So many workers on this machine.
    Local(usize),
}

struct Bridge {
    process: Child,
    frames: BufReader<ChildStdout>,
    /// What Python and Dask print. It is shown only if the bridge dies.
    errors: File,
    partitions: usize,
}

pub struct Driver {
    address: Address,
    /// The entries from before the bridge was started.
    unsent: Vec<Vec<u8>>,
    bridge: Option<Bridge>,
    /// Once the cluster has failed, so does every exchange.
    failure: Option<String>,
    /// Rounds and bytes.
    pub traffic: (usize, usize),
}

/// The Python that `GLMFIT_PYTHON` names; or that of the environment which the wheel was installed in, and then the PATH's.
fn pythons(executable: &Path) -> Vec<PathBuf> {
    if let Some(named) = std::env::var_os("GLMFIT_PYTHON").filter(|named| !named.is_empty()) {
        return vec![named.into()];
    }
    let is_environment =
        executable.parent().and_then(Path::parent).is_some_and(|root| root.join("pyvenv.cfg").exists());
    let own = is_environment.then(|| executable.with_file_name("python"));
    own.into_iter().chain(["python3", "python"].map(PathBuf::from)).collect()
}

impl Bridge {
    fn start(address: &Address) -> Result<Self> {
        let executable = std::env::current_exe()?;
        let errors = tempfile::tempfile().map_err(super::super::rows::spill_error)?;
        let pythons = pythons(&executable);
        let mut started = Err(io::ErrorKind::NotFound.into());
        for python in &pythons {
            let mut command = process::Command::new(python);
            command.args(["-c", BRIDGE]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(errors.try_clone()?);
            // Ctrl-C then ends the driver alone, and the bridge, whose pipe closes, winds up in order.
            #[cfg(unix)]
            std::os::unix::process::CommandExt::process_group(&mut command, 0);
            started = started.or_else(|_: io::Error| command.spawn());
        }
        let mut process = started.map_err(|error| {
            let cause = format!("--dask needs Python, but cannot run {}: {error}", pythons[0].display());
            refusal(cause, "install Python with dask[distributed], and put it on the PATH or name it in GLMFIT_PYTHON")
        })?;
        let frames = BufReader::new(process.stdout.take().expect("it is piped"));
        let mut bridge = Self { process, frames, errors, partitions: 0 };
        let start = json!({"address": address, "executable": executable.to_string_lossy(), "greeting": GREETING});
        bridge.send(MessageKind::Start, start.to_string().as_bytes());
        Ok(bridge)
    }

    /// If the bridge has ended, the next frame to be received says why.
    fn send(&mut self, kind: MessageKind, payload: &[u8]) {
        if let Some(pipe) = &mut self.process.stdin {
            let _ = wire::write(pipe, kind, payload);
        }
    }

    fn receive(&mut self) -> Result<Packet> {
        match wire::read(&mut self.frames) {
            Ok(frame) if frame.kind == MessageKind::Failure => {
                Err(anyhow!("{}", String::from_utf8_lossy(&frame.payload)))
            }
            Ok(frame) => Ok(frame),
            Err(_) => {
                let mut printed = String::new();
                let _ = self.errors.rewind().and_then(|()| self.errors.read_to_string(&mut printed));
                let last = shortened(printed.trim_end().lines().last().unwrap_or("it printed nothing"), 300);
                Err(refusal(
                    format!("the Python that talks to Dask has ended: {last}"),
                    "use Python 3.10 or later with dask[distributed]; GLMFIT_PYTHON names one",
                ))
            }
        }
    }

    /// The next sum of each partition.
    fn gather(&mut self) -> Result<Vec<Vec<u8>>> {
        let mut sums = vec![None; self.partitions];
        let mut done = vec![0; self.partitions];
        progress::sweep(1000 * self.partitions as u64);
        while sums.contains(&None) {
            let Packet { kind, partition, payload } = self.receive()?;
            let now =
                if kind == MessageKind::Sum { 1000 } else { String::from_utf8_lossy(&payload).parse().unwrap_or(0) };
            progress::advance(u64::saturating_sub(now, done[partition]));
            done[partition] = done[partition].max(now);
            if kind == MessageKind::Sum {
                sums[partition] = Some(payload);
            }
        }
        Ok(sums.into_iter().flatten().collect())
    }
}

impl Driver {
    pub fn new(address: Address, command: Command) -> Self {
        let first = wire::encode(&command).expect("words can be serialised");
        Self { address, unsent: vec![first], bridge: None, failure: None, traffic: (0, 0) }
    }

    /// The bridge, once it has been started and has every entry so far.
    fn bridge(&mut self) -> Result<&mut Bridge> {
        let bridge = match &mut self.bridge {
            Some(bridge) => bridge,
            absent => {
                let bridge = absent.insert(Bridge::start(&self.address)?);
                bridge.partitions = serde_json::from_slice(&bridge.receive()?.payload)?;
                bridge
            }
        };
        for entry in self.unsent.drain(..) {
            self.traffic.1 += entry.len() * bridge.partitions;
            bridge.send(MessageKind::Entry, &entry);
        }
        Ok(bridge)
    }

    pub fn tell<T: Serialize>(&mut self, value: &T) -> Result<()> {
        self.unsent.push(wire::encode(value)?);
        Ok(())
    }

    fn merged<S: Sum>(&mut self, own: Message<S>) -> Result<Message<S>> {
        let sums = self.bridge()?.gather()?;
        self.traffic.0 += 1;
        self.traffic.1 += sums.iter().map(Vec::len).sum::<usize>();
        let out_of_step = || {
            refusal(
                "a worker has fallen out of step with the driver, as it may where their processors round differently",
                "run glmfit on a machine like the workers",
            )
        };
        let mut messages: Vec<Message<S>> =
            sums.iter().map(|bytes| wire::decode(bytes).ok_or_else(out_of_step)).collect::<Result<_>>()?;
        messages.push(own);
        let merge = |total: Message<S>, later: Message<S>| {
            let mut total = total?;
            total.merge(later?);
            Ok(total)
        };
        let total = messages.into_iter().reduce(merge).expect("the driver has one");
        self.tell(&total)?;
        self.bridge()?;
        Ok(total)
    }

    pub fn total<S: Sum>(&mut self, own: Message<S>) -> Result<Message<S>> {
        if let Some(failure) = &self.failure {
            return Err(anyhow!(failure.clone()));
        }
        self.merged(own).inspect_err(|error| self.failure = Some(format!("{error:#}")))
    }

    pub fn discard_at_end(&mut self, folder: &Path) -> Result<()> {
        self.bridge()?.send(MessageKind::Discard, folder.as_os_str().as_encoded_bytes());
        Ok(())
    }

    /// Closes the bridge's pipe, and waits while it ends the partitions.
    pub fn close(&mut self) {
        if let Some(Bridge { mut process, mut frames, .. }) = self.bridge.take() {
            drop(process.stdin.take());
            let _ = io::copy(&mut frames, &mut io::sink());
            let _ = process.wait();
        }
    }
}
