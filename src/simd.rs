//! Chooses the processor's vector instructions at run time.

use pulp::{Arch, Simd, WithSimd};

/// Runs code compiled for the widest vectors that the processor has. Only what is inlined into it gains,
/// and pulp's own way of taking a closure can leave a call in between.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    struct Work<F>(F);
    impl<T, F: FnOnce() -> T> WithSimd for Work<F> {
        type Output = T;

        #[inline(always)]
        fn with_simd<S: Simd>(self, _: S) -> T {
            self.0()
        }
    }
    Arch::new().dispatch(Work(work))
}
