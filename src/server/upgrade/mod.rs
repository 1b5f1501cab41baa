//! The upgrade in place.

mod hand_over;
