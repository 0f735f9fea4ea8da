//! Hints to the processor and the kernel about memory that is about to be used at random.
//!
//! Neither changes a result, and each is a no-op on a platform that lacks it. This crate's unit tests run the no-ops.

#![allow(unsafe_code)]

use bytemuck::Zeroable;

/// Starts loading `slice[index]` into the cache. An index out of bounds is harmless.
#[inline(always)]
pub fn prefetch<T>(slice: &[T], index: usize) {
    let address = slice.as_ptr().wrapping_add(index);
    #[cfg(all(target_arch = "x86_64", not(test)))]
    // SAFETY: a prefetch never faults and has no effect that a program can observe, whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(any(not(target_arch = "x86_64"), test))]
    let _ = address;
}

/// An empty vector with room for `capacity` items, on huge pages if it is large.
///
/// Huge pages save most of the page faults of filling it, and most of the TLB misses of reading it at random.
pub fn large_vec<T>(capacity: usize) -> Vec<T> {
    let vector = Vec::with_capacity(capacity);
    ask_for_huge_pages(&vector);
    vector
}

/// A vector of `len` zeros, on huge pages if it is large.
pub fn large_zeroed<T: Zeroable>(len: usize) -> Vec<T> {
    let vector = bytemuck::zeroed_vec(len);
    ask_for_huge_pages(&vector);
    vector
}

#[cfg(all(target_os = "linux", not(test)))]
fn ask_for_huge_pages<T>(vector: &Vec<T>) {
    const HUGE_PAGE: usize = 2 << 20;
    let base = vector.as_ptr().cast::<u8>();
    let skip = base.align_offset(HUGE_PAGE);
    let len = (vector.capacity() * size_of::<T>()).saturating_sub(skip) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        // SAFETY: the range lies inside the vector's allocation, and this advice leaves its content as it is.
        // If the call fails, the pages just stay small.
        unsafe { libc::madvise(base.add(skip).cast_mut().cast(), len, libc::MADV_HUGEPAGE) };
    }
}

#[cfg(any(not(target_os = "linux"), test))]
fn ask_for_huge_pages<T>(_: &[T]) {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vectors_are_the_same_without_hints() {
        let zeros = large_zeroed::<u32>(1 << 21);
        prefetch(&zeros, usize::MAX);
        assert_eq!(zeros, vec![0; 1 << 21]);
        assert!(large_vec::<u32>(1 << 21).capacity() >= 1 << 21);
    }
}
