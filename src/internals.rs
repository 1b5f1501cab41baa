//! Private parts, opened to this repository's benchmarks and fuzz targets. None of this is an API.

pub mod cache {
    pub use crate::cache::*;
}

pub mod config {
    pub use crate::config::*;
}

pub mod flash {
    pub use crate::flash::*;
}

pub mod protocol {
    pub use crate::protocol::*;
}

pub mod snapshot {
    pub use crate::snapshot::*;
}

pub use crate::session::testbed::{TestClient, Testbed};
