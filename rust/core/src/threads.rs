//! Sharing work between the calling thread and a rayon pool.
//!
//! A call can be shorter than it takes to wake a thread. So the caller starts at once, and helpers
//! claim whatever is left when they arrive.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::interrupt;

/// Work shorter than this many cycles is over before a helper has woken.
const THREAD_COST: f64 = 150_000.0;

/// How many of `threads` pay on work of about `cycles`.
pub fn worthwhile(threads: usize, cycles: f64) -> usize {
    threads.min(((cycles / THREAD_COST) as usize).saturating_add(1))
}

thread_local! {
    /// One pool for each calling thread: a shared one would need a lock, which a fork can catch held.
    static POOL: RefCell<Option<OwnedPool>> = const { RefCell::new(None) };
}

struct OwnedPool {
    process: u32,
    pool: Option<ThreadPool>,
}

impl Drop for OwnedPool {
    fn drop(&mut self) {
        // A forked child has none of the pool's threads, and may find their locks held.
        if self.process != std::process::id() {
            std::mem::forget(self.pool.take());
        }
    }
}

fn with_pool(helpers: usize, action: impl FnOnce(Option<&ThreadPool>)) {
    POOL.with(|cell| {
        // A user's shape can call a likelihood from within a call, and finds the pool at work.
        let Ok(mut owned) = cell.try_borrow_mut() else { return action(None) };
        let process = std::process::id();
        let large_enough = |pool: &ThreadPool| pool.current_num_threads() >= helpers;
        owned.take_if(|o| o.process != process || !o.pool.as_ref().is_none_or(large_enough));
        // Where threads cannot be made, the caller does all the work.
        let build = || ThreadPoolBuilder::new().num_threads(helpers).build().ok();
        action(owned.get_or_insert_with(|| OwnedPool { process, pool: build() }).pool.as_ref());
    });
}

/// Runs `work` on the caller and on `threads - 1` helpers. If one fails, the others stop.
pub fn run(threads: usize, work: impl Fn() + Sync) {
    if threads <= 1 {
        return work();
    }
    let (alarm, finished) = (Arc::default(), AtomicUsize::new(0));
    let member = || {
        interrupt::with_alarm(&alarm, &work);
        finished.fetch_add(1, Ordering::Release);
    };
    with_pool(threads - 1, |pool| match pool {
        None => work(),
        Some(pool) => pool.in_place_scope(|scope| {
            for _ in 1..threads {
                scope.spawn(|_| member());
            }
            member();
            // The scope would put the caller to sleep, which costs more than a last task.
            let all_done = || (finished.load(Ordering::Acquire) == threads).then_some(());
            interrupt::with_alarm(&alarm, || wait(all_done));
            for _ in 0..8 {
                std::hint::spin_loop();
            }
        }),
    });
}

/// Waits for something that another thread of the call is already working on.
fn wait<T>(poll: impl Fn() -> Option<T>) -> T {
    let mut polls = 0u64;
    loop {
        if let Some(result) = poll() {
            return result;
        }
        polls += 1;
        match polls {
            ..500 => std::hint::spin_loop(),
            500..5000 => std::thread::yield_now(),
            _ => {
                interrupt::check();
                std::thread::sleep(std::time::Duration::from_micros(50));
            }
        }
    }
}

/// Numbered pieces of work, claimed in order, with a place for each result. Reading the results
/// in order makes a sum independent of who computed what.
pub struct Board<T> {
    next: AtomicUsize,
    results: Vec<OnceLock<T>>,
}

impl<T> Board<T> {
    pub fn new(pieces: usize) -> Self {
        Self { next: AtomicUsize::new(0), results: (0..pieces).map(|_| OnceLock::new()).collect() }
    }

    pub fn claim(&self) -> Option<usize> {
        Some(self.next.fetch_add(1, Ordering::Relaxed)).filter(|&piece| piece < self.results.len())
    }

    pub fn post(&self, piece: usize, result: T) {
        assert!(self.results[piece].set(result).is_ok(), "a piece is claimed only once");
    }

    /// Does pieces until none is left to claim.
    pub fn work(&self, mut compute: impl FnMut(usize) -> T) {
        while let Some(piece) = self.claim() {
            self.post(piece, compute(piece));
        }
    }

    pub fn wait(&self, piece: usize) -> &T {
        wait(|| self.results[piece].get())
    }

    pub fn into_results(self) -> impl Iterator<Item = T> {
        self.results.into_iter().map(|result| result.into_inner().expect("every piece is done"))
    }
}

/// `compute(0), compute(1), ...` on up to `threads` threads.
pub fn map<T: Send + Sync>(
    threads: usize,
    pieces: usize,
    compute: impl Fn(usize) -> T + Sync,
) -> impl Iterator<Item = T> {
    let board = Board::new(pieces);
    run(threads.min(pieces), || board.work(&compute));
    board.into_results()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_reaches_the_caller_and_frees_those_who_wait() {
        let outcome = std::panic::catch_unwind(|| {
            let board = Board::<()>::new(1);
            run(2, || {
                board.work(|_| panic!("the piece fails"));
                board.wait(0);
            });
        });
        assert!(outcome.is_err());
        assert_eq!(map(2, 5, |piece| piece * piece).sum::<usize>(), 30);
    }
}
