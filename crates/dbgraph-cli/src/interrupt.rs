//! Ctrl-C.

use std::sync::{Mutex, Once, PoisonError};
use std::time::Duration;
use std::{process, thread};

use dbgraph::Cancel;

use crate::console::Console;
use crate::failure::INTERRUPTED;

/// How long cancelled work gets to wind up, so that a database is closed cleanly. Ending it sooner is safe too: an
/// output file has no name until it is whole, and a commit is atomic.
const GRACE: Duration = Duration::from_millis(700);

/// What the next Ctrl-C cancels, and whether it also ends the process.
static WATCHED: Mutex<Option<(Cancel, bool)>> = Mutex::new(None);

/// A token that the next Ctrl-C cancels. If `then_exit`, the process ends soon after, even if it is blocked.
pub fn watch(console: &Console, then_exit: bool) -> Cancel {
    static HANDLER: Once = Once::new();
    let cancel = Cancel::new();
    *WATCHED.lock().unwrap_or_else(PoisonError::into_inner) = Some((cancel.clone(), then_exit));
    HANDLER.call_once(|| {
        let console = console.clone();
        // Without a handler, Ctrl-C still ends the process.
        let _ = ctrlc::set_handler(move || {
            let Some((cancel, then_exit)) = WATCHED.lock().unwrap_or_else(PoisonError::into_inner).clone() else {
                return;
            };
            cancel.cancel();
            if then_exit {
                thread::sleep(GRACE);
                console.stop_progress();
                process::exit(INTERRUPTED.into());
            }
        });
    });
    cancel
}
