//! The end of the pipes on a worker: frames in on standard input, and out on standard output.

use super::super::parallel::lock;
use super::super::progress;
use super::wire::{self, Command, GREETING, Message, MessageKind, Seat};
use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{self, Write};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

/// A partition at work says so this often, which also tells the bridge that it lives.
const HEARTBEAT: Duration = Duration::from_millis(400);

/// Whether the bridge is waiting for a frame. Whoever writes one holds this.
static IS_AT_WORK: Mutex<bool> = Mutex::new(false);

pub struct Partition {
    pub seat: Seat,
    pub command: Command,
    entries: Mutex<Receiver<Vec<u8>>>,
}

/// Sends a frame, and waits for the next entry of the log.
fn ask<T: DeserializeOwned>(entries: &Receiver<Vec<u8>>, kind: MessageKind, payload: &[u8]) -> Result<T> {
    {
        let mut is_at_work = lock(&IS_AT_WORK);
        *is_at_work = false;
        wire::write(&mut io::stdout().lock(), kind, payload)?;
    }
    let entry = entries.recv()?;
    *lock(&IS_AT_WORK) = true;
    wire::decode(&entry).context("it has fallen out of step with the driver")
}

impl Partition {
    pub fn join() -> Result<Self> {
        writeln!(io::stdout(), "{GREETING}")?;
        let seat = serde_json::from_slice(&wire::read(&mut io::stdin())?.payload)?;
        let (sender, entries) = sync_channel(1);
        // However the worker ends, this pipe closes, and the process ends with it.
        std::thread::spawn(move || {
            while wire::read(&mut io::stdin()).is_ok_and(|frame| sender.send(frame.payload).is_ok()) {}
            std::process::exit(0)
        });
        progress::start_hidden();
        std::thread::spawn(|| {
            loop {
                std::thread::sleep(HEARTBEAT);
                let is_at_work = lock(&IS_AT_WORK);
                if *is_at_work {
                    let _ = wire::write(
                        &mut io::stdout().lock(),
                        MessageKind::Progress,
                        progress::thousandths().to_string().as_bytes(),
                    );
                }
            }
        });
        Ok(Self { seat, command: ask(&entries, MessageKind::Waiting, &[])?, entries: Mutex::new(entries) })
    }

    pub fn total<S: Serialize + DeserializeOwned>(&self, own: &Message<S>) -> Result<Message<S>> {
        ask(&lock(&self.entries), MessageKind::Sum, &wire::encode(own)?)
    }

    pub fn listen<T: DeserializeOwned>(&self) -> Result<T> {
        ask(&lock(&self.entries), MessageKind::Waiting, &[])
    }

    /// It stays until its pipe is closed, so that its end is not taken for a death.
    pub fn leave(&self, error: Option<&anyhow::Error>) {
        let message =
            error.map_or("it has fallen out of step with the driver".to_string(), |error| format!("{error:#}"));
        let _ = ask::<()>(&lock(&self.entries), MessageKind::Failure, message.as_bytes());
    }
}
