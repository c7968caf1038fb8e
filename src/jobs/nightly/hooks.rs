//! Runs the user's commands around a backup: with no shell, without our secrets, and for a limited time.

use super::report::RunReport;
use crate::base::{Error, IoContext, Result, interrupt};
use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use serde_json::Value;
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3600);
/// How long a hook has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct HookCommand {
    pub program: OsString,
    pub arguments: Vec<OsString>,
}

#[derive(Clone)]
pub struct Hooks {
    pub before: Vec<HookCommand>,
    pub after: Vec<HookCommand>,
    pub on_success: Vec<HookCommand>,
    pub on_failure: Vec<HookCommand>,
    /// For each command.
    pub timeout: Duration,
}

impl Default for Hooks {
    fn default() -> Self {
        Self {
            before: Vec::new(),
            after: Vec::new(),
            on_success: Vec::new(),
            on_failure: Vec::new(),
            timeout: DEFAULT_TIMEOUT,
        }
    }
}

/// What a hook is told.
pub(super) struct HookInput {
    variables: Vec<(String, String)>,
    stdin: String,
}

impl HookInput {
    pub fn of_profile(name: &str) -> Self {
        Self { variables: vec![("DEDUP_RUN_PROFILE".into(), name.into())], stdin: String::new() }
    }

    pub fn of_report(report: &RunReport) -> Self {
        let mut object = serde_json::Map::from_iter([("type".into(), "run".into())]);
        let mut variables = Vec::new();
        for (name, value) in report.fields() {
            let text = match &value {
                Value::Null => String::new(),
                // No variable can hold a NUL.
                Value::String(text) => text.replace('\0', ""),
                other => other.to_string(),
            };
            variables.push((format!("DEDUP_RUN_{}", name.to_uppercase()), text));
            object.insert(name.into(), value);
        }
        Self { variables, stdin: format!("{}\n", Value::Object(object)) }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum OnSignal {
    Stop,
    Finish,
}

impl Hooks {
    /// Stops at the first failure, or at a signal.
    pub(super) fn run_before(&self, input: &HookInput) -> Result<()> {
        for command in &self.before {
            self.run_one("before", command, input, OnSignal::Stop)?;
        }
        Ok(())
    }

    /// For commands that clean up or report: neither a failure nor a signal stops the others.
    pub(super) fn run_all(&self, key: &str, commands: &[HookCommand], input: &HookInput) -> Vec<Error> {
        commands
            .iter()
            .filter_map(|command| self.run_one(key, command, input, OnSignal::Finish).err())
            .collect()
    }

    fn run_one(
        &self,
        key: &str,
        command: &HookCommand,
        input: &HookInput,
        on_signal: OnSignal,
    ) -> Result<()> {
        // The arguments may hold a secret.
        let name = format!("the '{key}' hook {}", command.program.display());
        let mut child = start(command, input).map_err(|e| {
            let has_space = command.program.as_encoded_bytes().contains(&b' ');
            let advice = if has_space { "; give each word of a command as an item of its own" } else { "" };
            Error::Failed(format!("cannot start {name}: {e}{advice}"))
        })?;
        let began = Instant::now();
        loop {
            match child.try_wait().during("wait for", &name)? {
                Some(status) if status.success() => return Ok(()),
                Some(status) => return Err(Error::Failed(format!("{name} failed ({status})"))),
                None => {}
            }
            if on_signal == OnSignal::Stop && interrupt::check().is_err() {
                kill_group(&mut child);
                return Err(Error::Interrupted);
            }
            if began.elapsed() >= self.timeout {
                kill_group(&mut child);
                let limit = self.timeout.as_secs_f64();
                return Err(Error::Failed(format!(
                    "{name} timed out after {limit} s and was killed; see hook-timeout"
                )));
            }
            std::thread::sleep(POLL);
        }
    }
}

fn start(hook: &HookCommand, input: &HookInput) -> io::Result<Child> {
    let mut command = Command::new(&hook.program);
    for (name, _) in std::env::vars_os() {
        if is_withheld(&name.to_string_lossy()) {
            command.env_remove(name);
        }
    }
    command.args(&hook.arguments).envs(input.variables.iter().cloned());
    // In a group of its own, it can be killed with its children, and Ctrl-C does not end a cleanup.
    // Standard output is for our results alone.
    let mut child = command.process_group(0).stdin(Stdio::piped()).stdout(io::stderr()).spawn()?;
    let mut pipe = child.stdin.take().expect("the input is piped");
    let text = input.stdin.clone();
    // A hook need not read its input, so nothing waits for this.
    let _ = std::thread::Builder::new().spawn(move || pipe.write_all(text.as_bytes()));
    Ok(child)
}

/// Whether a variable opens a repository or its storage, or is left from an outer run.
fn is_withheld(name: &str) -> bool {
    let is_ours =
        ["DEDUP_", "AWS_", "RCLONE_", "RESTIC_", "BORG_"].iter().any(|start| name.starts_with(start));
    let is_secret = ["PASS", "KEY", "SECRET", "TOKEN", "CREDENTIAL"].iter().any(|word| name.contains(word));
    (is_ours && is_secret) || name.starts_with("DEDUP_RUN_")
}

/// Errors are passed over, since they mean that the processes have ended, or are not ours to end.
fn kill_group(child: &mut Child) {
    let group = Pid::from_child(child);
    let _ = kill_process_group(group, Signal::TERM);
    let began = Instant::now();
    while began.elapsed() < GRACE {
        let _ = child.try_wait();
        if test_kill_process_group(group).is_err() {
            return;
        }
        std::thread::sleep(POLL);
    }
    let _ = kill_process_group(group, Signal::KILL);
    // Waiting for good would hang on a process that is stuck in the kernel.
    std::thread::sleep(POLL);
    let _ = child.try_wait();
}
