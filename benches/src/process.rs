//! The memory of a whole process, as the operating system counts it.

use std::ffi::OsStr;
use std::process::{Command, Stdio};

use crate::Result;

/// The bytes that this process has resident now. Only Linux tells.
pub fn resident_bytes() -> Option<usize> {
    status("VmRSS:")
}

/// The most bytes that this process has had resident. Only Linux tells.
pub fn peak_resident_bytes() -> Option<usize> {
    status("VmHWM:")
}

fn status(field: &str) -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field))?.trim().strip_suffix(" kB")?;
    Some(kibibytes.parse::<usize>().ok()? * 1024)
}

/// Runs this program again with `arguments`, so that its peak is one job's alone, and returns what it printed.
pub fn in_new_process(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<String> {
    let output = Command::new(std::env::current_exe()?).args(arguments).stderr(Stdio::inherit()).output()?;
    if !output.status.success() {
        return Err(format!("a measurement ended with {}", output.status).into());
    }
    Ok(String::from_utf8(output.stdout)?.trim_end().to_owned())
}
