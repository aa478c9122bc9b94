//! What a process takes of the machine.

use std::{fs, time::Duration};

use nix::{
    sys::{
        resource::{UsageWho, getrusage},
        time::TimeValLike,
    },
    time::ClockId,
    unistd::Pid,
};

/// Processor time, in user space and in the kernel.
#[derive(Clone, Copy)]
pub struct Cpu(ClockId);

impl Cpu {
    pub fn of_process(id: u32) -> Self {
        Self(ClockId::pid_cpu_clock_id(Pid::from_raw(id as i32)).unwrap())
    }

    /// The number that `pthread_getcpuclockid` gives on Linux.
    pub fn of_this_thread() -> Self {
        Self(ClockId::from_raw(!nix::unistd::gettid().as_raw() << 3 | 6))
    }

    pub fn used(self) -> Duration {
        self.0.now().expect("the process still runs").into()
    }
}

/// The processor time of all this process's children that have ended and been waited for.
pub fn of_ended_children() -> Duration {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
    let used = usage.user_time() + usage.system_time();
    Duration::from_micros(used.num_microseconds() as u64)
}

fn field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim().into())
}

pub fn resident_megabytes(process: u32) -> f64 {
    megabytes(process, "VmRSS")
}

/// The most that has been resident since the process started.
pub fn peak_megabytes(process: u32) -> f64 {
    megabytes(process, "VmHWM")
}

fn megabytes(process: u32, name: &str) -> f64 {
    let size = field(&format!("/proc/{process}/status"), name).expect("the process still runs");
    size.trim_end_matches(" kB").parse::<f64>().unwrap() * 1024e-6
}

pub fn machine() -> String {
    let model = field("/proc/cpuinfo", "model name").unwrap_or(std::env::consts::ARCH.into());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let load = fs::read_to_string("/proc/loadavg").unwrap();
    format!("{cores} cores of {model}, with a load of {} at the start.", load.split(' ').next().unwrap())
}
