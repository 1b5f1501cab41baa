//! Each row of `docs/limits.md`, and of the limits in `docs/details.md`, just under and just over.

mod clients;
mod replies;
mod requests;
mod settings;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
