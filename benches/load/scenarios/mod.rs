//! One module per scenario. Each prints its method and its tables.

mod churn;
mod compression;
mod connections;
mod cores;
mod fairness;
mod flash;
mod idle;
mod items;
mod memory;
mod records;
mod restart;
mod speed;

use anyhow::Result;

use crate::contender::Contender;
use crate::options::{Options, Scenario};

const MIB: f64 = (1 << 20) as f64;

/// Ours is the first contender.
pub async fn run(scenario: Scenario, options: &Options, contenders: &[Contender]) -> Result<()> {
    match scenario {
        Scenario::Speed => speed::run(options, contenders).await?,
        Scenario::Cores => cores::run(options, contenders).await?,
        Scenario::Memory => memory::run(options, contenders).await,
        Scenario::Items => items::run(options, &contenders[0]).await,
        Scenario::Fairness => fairness::run(options, contenders).await,
        Scenario::Connections => connections::run(options, contenders).await,
        Scenario::Idle => idle::run(options, contenders).await,
        Scenario::Flash => flash::run(options, contenders).await?,
        Scenario::Churn => churn::run(options, contenders).await?,
        Scenario::Compression => compression::run(options, &contenders[0]).await,
        Scenario::Records => records::run(options, contenders).await?,
        Scenario::Restart => restart::run(options, contenders).await,
    }
    Ok(())
}
