//! Calling a format's library, which may panic on a damaged file.

use std::cell::Cell;
use std::fmt::Display;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use covey_proto::Invalid;

thread_local! {
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Turns the call's error or panic into an error that names the format. Such a panic is not printed.
pub fn guarded<T, E: Display>(format: &str, call: impl FnOnce() -> Result<T, E>) -> Result<T, Invalid> {
    silence_guarded_panics();
    let was_guarded = IS_GUARDED.replace(true);
    // An error ends the use of the library's reader, so nothing sees the state that a panic left it in.
    let outcome = panic::catch_unwind(AssertUnwindSafe(call));
    IS_GUARDED.set(was_guarded);
    let cause = match outcome {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => error.to_string(),
        Err(_) => "it is damaged".into(),
    };
    Err(Invalid(format!("it cannot be read as {format}: {cause:.300}")))
}

fn silence_guarded_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_GUARDED.get() {
                print(panic);
            }
        }));
    });
}
