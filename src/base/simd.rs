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

/// `std::array::from_fn`, as a loop that is sure to be compiled with its caller's SIMD instructions.
#[inline(always)]
pub fn each<T: Copy + Default, const N: usize>(mut value: impl FnMut(usize) -> T) -> [T; N] {
    let (mut all, mut lane) = ([T::default(); N], 0);
    while lane < N {
        all[lane] = value(lane);
        lane += 1;
    }
    all
}
