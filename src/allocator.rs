//! The system's allocator, until the simulator asks for mimalloc.
//!
//! With mimalloc's huge pages, thousands of simulated hosts run much faster. A relay on it takes half as much
//! processor time again.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Either = Either(AtomicBool::new(false));

/// Holds whether new blocks come from mimalloc. That never turns false again.
struct Either(AtomicBool);

/// From now on, new blocks come from mimalloc.
pub fn favour_large_heaps() {
    ALLOCATOR.0.store(true, Relaxed);
}

#[allow(unsafe_code, reason = "an allocator has no safe interface")]
impl Either {
    fn owns(&self, block: *mut u8) -> bool {
        // SAFETY: it takes any pointer, and does not read through it.
        self.0.load(Relaxed) && unsafe { libmimalloc_sys::mi_is_in_heap_region(block.cast()) }
    }
}

// SAFETY: each call is passed on unchanged, and a block always goes back to the allocator that made it. A thread that
// holds one of mimalloc's blocks got it after the flag was set, so it sees the flag.
#[allow(unsafe_code, reason = "an allocator has no safe interface")]
unsafe impl GlobalAlloc for Either {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { if self.0.load(Relaxed) { MiMalloc.alloc(layout) } else { System.alloc(layout) } }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { if self.0.load(Relaxed) { MiMalloc.alloc_zeroed(layout) } else { System.alloc_zeroed(layout) } }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { if self.owns(block) { MiMalloc.dealloc(block, layout) } else { System.dealloc(block, layout) } }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe {
            if self.owns(block) { MiMalloc.realloc(block, layout, size) } else { System.realloc(block, layout, size) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_from_before_and_after_the_switch_each_keep_their_allocator() {
        let sizes = [1, 100, 5000, 1 << 20, 80 << 20];
        let before = sizes.map(|size| vec![7u8; size]);
        favour_large_heaps();
        let after = sizes.map(|size| vec![7u8; size]);
        for (blocks, is_mimalloc) in [(before, false), (after, true)] {
            for mut block in blocks {
                block.extend_from_within(..);
                assert_eq!(ALLOCATOR.owns(block.as_mut_ptr()), is_mimalloc);
                assert!(block.iter().step_by(99).all(|&byte| byte == 7));
            }
        }
    }
}
