//! Counters, and the macro that declares a set of them once.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A count that any thread may read or reset.
#[derive(Default)]
pub struct Counter {
    total: AtomicU64,
    /// A reset moves this instead of `total`, so that it can't race with [`Counter::add`].
    at_reset: AtomicU64,
}

impl Counter {
    /// Counts without a locked instruction. Only the one thread that owns the counter may call it.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.total.store(self.total.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    /// Counts on a counter that several threads write.
    pub fn add_shared(&self, amount: u64) {
        self.total.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.total.load(Relaxed).saturating_sub(self.at_reset.load(Relaxed))
    }

    pub fn reset(&self) {
        self.at_reset.store(self.total.load(Relaxed), Relaxed);
    }
}

/// Declares a struct of counts. If `stats` prints them, it does so under the names of the fields.
/// `Set<Counter>` is the live form, and `Set<u64>` a reading or a sum of readings.
macro_rules! counters {
    ($(#[$doc:meta])* $set:ident { $($(#[$field_doc:meta])* $field:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default)]
        pub struct $set<T = u64> {
            $($(#[$field_doc])* pub $field: T,)*
        }

        // Each set gets every form, and few use them all.
        #[allow(dead_code)]
        impl $set {
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($field), self.$field)),*].into_iter()
            }
        }

        #[allow(dead_code)]
        impl $set<$crate::stats::Counter> {
            pub fn read(&self) -> $set {
                $set { $($field: self.$field.get()),* }
            }

            pub fn reset(&self) {
                $(self.$field.reset();)*
            }
        }

        impl std::ops::AddAssign for $set {
            fn add_assign(&mut self, other: Self) {
                $(self.$field += other.$field;)*
            }
        }

        impl std::iter::Sum for $set {
            fn sum<I: Iterator<Item = Self>>(sets: I) -> Self {
                let mut total = Self::default();
                sets.for_each(|set| total += set);
                total
            }
        }
    };
}
pub(crate) use counters;
