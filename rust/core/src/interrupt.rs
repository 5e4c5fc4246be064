//! Ending a long call early, as on Ctrl-C. The call unwinds without a message.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

const PAUSE: Duration = Duration::from_millis(50);

/// What a call unwinds with, when it was asked to stop or another of its threads failed.
pub struct Interrupted;

thread_local! {
    static QUESTION: Cell<Option<fn() -> bool>> = const { Cell::new(None) };
    static LAST_ASKED: Cell<Option<Instant>> = const { Cell::new(None) };
    static ALARM: RefCell<Option<Arc<AtomicBool>>> = const { RefCell::new(None) };
}

/// Runs a closure when dropped, also in unwinding.
pub(crate) struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Runs `work`. If that takes long, this thread asks `should_stop` from time to time.
pub fn watching<T>(should_stop: fn() -> bool, work: impl FnOnce() -> T) -> T {
    let before = QUESTION.replace(Some(should_stop));
    let _restore = Finally(|| QUESTION.set(before));
    LAST_ASKED.set(None);
    work()
}

/// Runs `work`, which stops once another thread sets `alarm`, and sets it if it fails itself.
pub(crate) fn with_alarm(alarm: &Arc<AtomicBool>, work: impl FnOnce()) {
    let mut before = ALARM.replace(Some(alarm.clone()));
    let _restore = Finally(|| {
        alarm.fetch_or(std::thread::panicking(), Ordering::Relaxed);
        ALARM.set(before.take());
    });
    work();
}

/// For every loop that can take more than a moment.
#[inline(never)]
pub fn check() {
    let mut stops =
        ALARM.with_borrow(|alarm| alarm.as_ref().is_some_and(|a| a.load(Ordering::Relaxed)));
    if let Some(should_stop) = QUESTION.get() {
        let now = Instant::now();
        if LAST_ASKED.get().is_none_or(|last| now - last > PAUSE) {
            stops |= LAST_ASKED.replace(Some(now)).is_some() && should_stop();
        }
    }
    if stops {
        std::panic::resume_unwind(Box::new(Interrupted));
    }
}
