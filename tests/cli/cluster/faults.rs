//! What goes wrong on a cluster ends in the same answer or in a clear error, and leaves nothing behind.

use super::{Cluster, PARTITION, processes, python, wait_until};
use crate::invariance::refused_on_a_cluster;
use crate::support::{BINARY, Run, Scratch, data, simulated};
use std::process::Stdio;

/// Some hundreds of rounds.
const LONG: &str = "confint -f negbin 'count ~ x + z + g' d.csv --json";

fn small() -> String {
    format!("-f poisson 'Days ~ Age' '{}'", data("quine.csv"))
}

fn partitions(cluster: &Cluster) -> Vec<String> {
    let mut found = Vec::new();
    wait_until("three partitions run", || {
        found = processes(&cluster.home, PARTITION);
        found.len() == 3
    });
    found
}

#[test]
fn what_a_cluster_cannot_serve_is_refused_before_python_is_needed() {
    let (scratch, refused) = refused_on_a_cluster();
    let run = |line: &str| scratch.shell(&format!("GLMFIT_PYTHON=./absent glmfit {line} --dask local:2"));
    for line in refused {
        run(&line).refuses(1, &["all the rows at once"]);
    }
    run("matrix 'count ~ x' d.csv").refuses(1, &["all the rows at once"]);
    run("'count ~ x' < d.csv").refuses(1, &["standard input"]);
    run("predict 'count ~ x' d.csv").refuses(2, &["-o"]);
    run("'count ~ x' d.csv").refuses(1, &["needs Python", "./absent"]);
}

#[test]
#[ignore = "needs Python"]
fn a_python_without_dask_is_named() {
    let scratch = Scratch::new();
    scratch.shell(&format!("'{}' -m venv --without-pip bare", python())).text();
    scratch
        .shell(&format!("GLMFIT_PYTHON=bare/bin/python glmfit {} --dask local", small()))
        .refuses(1, &["needs Dask"]);
}

#[test]
#[ignore = "needs Dask"]
fn a_closed_port_is_given_up_after_dasks_own_timeout() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let line = format!("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=1s glmfit {} --dask tcp://{closed}", small());
    Scratch::new().shell(&line).refuses(1, &["cannot reach", &closed.to_string()]);
}

#[test]
#[ignore = "needs Dask"]
fn a_killed_worker_is_replaced_and_the_answer_is_the_same() {
    let cluster = Cluster::start();
    let scratch = Scratch::with(simulated(1, 100_000, 5));
    let want = cluster.run(&scratch, LONG).text();
    let got = std::thread::scope(|scope| {
        let run = scope.spawn(|| cluster.run(&scratch, LONG));
        let partition = partitions(&cluster).remove(1);
        let about = |file: &str, key: &str| {
            let text = std::fs::read_to_string(format!("/proc/{partition}/{file}")).unwrap();
            text.split(key).nth(1).unwrap().split_whitespace().next().unwrap().parse::<usize>().unwrap()
        };
        wait_until("it has sent some sums", || about("io", "syscw:") > 30);
        scratch.shell(&format!("kill -KILL {}", about("status", "PPid:"))).text();
        run.join().unwrap()
    });
    assert_eq!(got.text(), want);
    wait_until("no partition is left", || processes(&cluster.home, PARTITION).is_empty());
}

#[test]
#[ignore = "needs Dask"]
fn a_worker_with_another_version_or_another_file_is_named() {
    let scratch = Scratch::new();
    scratch.shell("mkdir bin; touch bin/glmfit; chmod +x bin/glmfit").text();
    let cluster = Cluster::start_with(&scratch.path("bin"), "tcp");
    let data = scratch.path("d.csv");
    for (before, words) in [
        ("echo glmfit 0.9; exit".to_string(), "another version of glmfit, glmfit 0.9"),
        (format!("rm -f {data:?}"), "there is no file"),
        (format!("echo 1,1,1,1,1,a,h0001,1 >> {data:?}"), "has changed"),
    ] {
        scratch.write("d.csv", simulated(1, 50, 5));
        scratch.write("bin/glmfit", format!("#!/bin/sh\n{before}\nexec {BINARY:?} \"$@\"\n"));
        cluster.run(&scratch, "residuals 'count ~ x' d.csv -o out").refuses(1, &[words, "worker"]);
        assert!(!scratch.shell("ls -A").text().contains("glmfit-") && !scratch.path("out").exists());
    }
}

#[test]
#[ignore = "needs Dask"]
fn local_listens_on_loopback_only_and_an_interrupt_leaves_no_process() {
    let scratch = Scratch::with(simulated(1, 100_000, 5));
    // A shell's background job would ignore the signal.
    let mut command = scratch.command("env");
    command.args(["--default-signal=INT", BINARY]).args(shlex::split(LONG).unwrap()).args(["--dask", "local:2"]);
    let mut driver = command.stdout(Stdio::null()).spawn().unwrap();
    wait_until("two partitions run", || processes(&scratch, PARTITION).len() == 2);
    scratch.shell(&format!("kill -STOP {}", driver.id())).text();

    let files = processes(&scratch, "").into_iter().flat_map(|it| glob::glob(&format!("/proc/{it}/fd/*")).unwrap());
    let open: Vec<std::path::PathBuf> = files.filter_map(|file| std::fs::read_link(file.ok()?).ok()).collect();
    let sockets = ["tcp", "tcp6"].map(|it| std::fs::read_to_string(format!("/proc/net/{it}")).unwrap_or_default());
    let listening: Vec<&str> = (sockets.iter().flat_map(|table| table.lines()))
        .map(|line| line.split_whitespace().collect::<Vec<_>>())
        .filter(|fields| fields[3] == "0A" && open.contains(&format!("socket:[{}]", fields[9]).into()))
        .map(|fields| fields[1])
        .collect();

    scratch.shell(&format!("kill -INT {0}; kill -CONT {0}", driver.id())).text();
    assert!(!driver.wait().unwrap().success());
    wait_until("no process is left", || processes(&scratch, "").is_empty());
    assert!(listening.len() >= 3 && listening.iter().all(|it| it.starts_with("0100007F:")), "{listening:?}");
}

#[test]
#[ignore = "needs Dask"]
fn no_name_reaches_a_shell() {
    let scratch = Scratch::new();
    let name = "$(touch a); `touch b` ' \".csv";
    scratch.write(name, simulated(1, 50, 5));
    Run::of(scratch.command(BINARY).args(["count ~ x", name, "--dask", "local:1"]), b"").text();
    assert!(!scratch.path("a").exists() && !scratch.path("b").exists());
}

#[test]
#[ignore = "needs Dask and openssl"]
fn dasks_configuration_for_tls_is_honoured() {
    let cluster = Cluster::start_with(std::path::Path::new(BINARY).parent().unwrap(), "tls");
    let scratch = Scratch::new();
    assert!(cluster.address.starts_with("tls://127.0.0.1:"));
    assert_eq!(cluster.run(&scratch, &small()).text(), scratch.run(&small()).text());
    let unconfigured =
        format!("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=1s glmfit {} --dask {}", small(), cluster.address);
    scratch.shell(&unconfigured).refuses(1, &["cannot reach"]);
}

#[test]
#[ignore = "needs Dask"]
fn a_terminal_shows_a_progress_bar() {
    let scratch = Scratch::with(simulated(1, 100_000, 5));
    let mut command = scratch.command(&python());
    command.env("TERM", "xterm").args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])", BINARY]);
    let shown = Run::of(command.args(shlex::split(LONG).unwrap()).args(["--dask", "local:2"]), b"").text();
    assert!(shown.contains("fitting  [") && shown.contains("conf_low"), "{shown}");
}
