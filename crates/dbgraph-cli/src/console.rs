//! Standard error: warnings, errors, and progress while a terminal is there to show it.

use std::io::{self, IsTerminal, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{env, thread};

use dbgraph::io::render::printable;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

/// Shorter work shows no progress.
const QUIET: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(100);
const BAR_STEPS: u64 = 1000;

/// Whether `stream` should get colours.
pub fn wants_color(stream: &impl IsTerminal) -> bool {
    is_capable(stream) && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

fn is_capable(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && env::var_os("TERM").is_none_or(|term| term != "dumb")
}

/// A handle to standard error. Clones share one line of progress.
#[derive(Clone)]
pub struct Console(Arc<Mutex<Work>>);

#[derive(Default)]
struct Work {
    /// When the work began, unless it has ended.
    began: Option<Instant>,
    phase: String,
    fraction: Option<f64>,
    rows: u64,
    bar: Option<ProgressBar>,
}

impl Console {
    pub fn new() -> Self {
        let console = Console(Arc::default());
        if is_capable(&io::stderr()) {
            let ticking = console.clone();
            // Without the thread there is no progress, and nothing else is lost.
            let _ = thread::Builder::new().spawn(move || {
                loop {
                    thread::sleep(TICK);
                    ticking.work().draw();
                }
            });
        }
        console
    }

    fn work(&self) -> MutexGuard<'_, Work> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Says what is being done now. It shows once the work as a whole has lasted a second.
    pub fn phase(&self, phase: &str) {
        let mut work = self.work();
        work.began.get_or_insert_with(Instant::now);
        (work.phase, work.fraction, work.rows) = (printable(phase).into_owned(), None, 0);
    }

    pub fn set_fraction(&self, fraction: Option<f64>) {
        self.work().fraction = fraction;
    }

    pub fn set_rows(&self, rows: u64) {
        self.work().rows = rows;
    }

    /// Takes the progress off the screen, until the next phase.
    pub fn stop_progress(&self) {
        let mut work = self.work();
        work.began = None;
        work.bar.take().inspect(|bar| bar.finish_and_clear());
    }

    pub fn warn(&self, message: &str) {
        self.labelled("warning", "1;33", message);
    }

    pub fn error(&self, message: &str) {
        self.labelled("error", "1;31", message);
    }

    fn labelled(&self, label: &str, style: &str, message: &str) {
        let message = printable(message);
        match wants_color(&io::stderr()) {
            true => self.line(&format!("\x1b[{style}m{label}:\x1b[0m {message}")),
            false => self.line(&format!("{label}: {message}")),
        }
    }

    /// Prints a line of our own text above the progress. If standard error is closed, there is nobody to tell.
    pub fn line(&self, line: &str) {
        let print = || drop(writeln!(io::stderr(), "{line}"));
        self.work().bar.as_ref().map_or_else(print, |bar| bar.suspend(print));
    }
}

impl Work {
    fn draw(&mut self) {
        let Some(elapsed) = self.began.map(|began| began.elapsed()).filter(|&elapsed| elapsed >= QUIET) else { return };
        let template = match self.fraction {
            Some(_) => "{spinner} {elapsed:>3} [{bar:20}] {percent:>2}% {wide_msg}",
            None => "{spinner} {elapsed:>3} {wide_msg}",
        };
        let bar = self.bar.get_or_insert_with(|| ProgressBar::new(BAR_STEPS).with_elapsed(elapsed));
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.progress_chars("=> "));
        }
        let rows = if self.rows > 0 { format!(": {} rows", HumanCount(self.rows)) } else { String::new() };
        bar.set_message(format!("{}{rows}", self.phase));
        bar.set_position((self.fraction.unwrap_or(0.0) * BAR_STEPS as f64) as u64);
        bar.tick();
    }
}
