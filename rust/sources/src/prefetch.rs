//! Asking for memory ahead of its use. A move on a faint source does little but wait for it.

const CACHE_LINE: usize = 64;

#[inline(always)]
pub fn prefetch<T>(values: &[T]) {
    let (start, bytes) = (values.as_ptr().cast::<i8>(), size_of_val(values));
    for offset in (0..bytes.min(4 * CACHE_LINE)).step_by(CACHE_LINE).chain([bytes.max(1) - 1]) {
        let _address = start.wrapping_add(offset);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE, and a prefetch of any address reads nothing.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address);
        }
    }
}
