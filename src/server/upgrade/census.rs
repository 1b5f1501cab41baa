//! What a running server tells its successor's check, so that this can refuse settings that would lose items or clients.

use anyhow::{Context, bail, ensure};

use crate::cache::Inventory;
use crate::config::Settings;
use crate::flash::Geometry;
use crate::process::limits;
use crate::server::state::ServerState;

#[derive(Debug, Default, PartialEq)]
pub struct Census {
    connections: usize,
    /// The descriptors that are set aside besides the clients'.
    reserved: usize,
    workers: usize,
    inventory: Inventory,
    pub flash: Option<Geometry>,
}

impl Census {
    pub fn take(ServerState { service, clock, .. }: &ServerState) -> Self {
        Self {
            connections: service.clients.count(),
            reserved: limits::own_descriptors(&service.settings) as usize,
            workers: service.settings.cache.threads,
            inventory: service.cache.inventory(clock.now()),
            flash: service.flash.as_ref().map(|flash| flash.geometry.clone()),
        }
    }

    /// Each line of the hand-over that it takes: a name, and numbers.
    pub fn lines(&self) -> Vec<(&'static str, Vec<usize>)> {
        let Inventory { limit, in_use, index, items, items_on_flash, sample_room, sample } =
            self.inventory.clone();
        let [small, large] = sample;
        let mut lines = vec![
            ("load", vec![self.connections, self.reserved, self.workers]),
            ("inventory", vec![limit, in_use, index, items, items_on_flash, sample_room]),
            ("small", small),
            ("large", large),
        ];
        if let Some(Geometry { segment_len, region_len, segments, .. }) = &self.flash {
            let numbers = [segment_len, region_len].into_iter().chain(segments);
            lines.push(("flash", numbers.map(|&number| number as usize).collect()));
        }
        lines
    }

    /// Takes in one of those. It passes over any other.
    pub fn read_line(&mut self, name: &str, numbers: Vec<usize>) {
        match (name, &numbers[..]) {
            ("load", &[connections, reserved, workers, ..]) => {
                (self.connections, self.reserved, self.workers) = (connections, reserved, workers)
            }
            ("inventory", &[limit, in_use, index, items, items_on_flash, sample_room, ..]) => {
                let sample = std::mem::take(&mut self.inventory.sample);
                self.inventory =
                    Inventory { limit, in_use, index, items, items_on_flash, sample_room, sample };
            }
            ("small", _) => self.inventory.sample[0] = numbers,
            ("large", _) => self.inventory.sample[1] = numbers,
            ("flash", &[segment_len, region_len, ref segments @ ..]) => {
                let segments = segments.iter().map(|&count| count as u64).collect();
                self.flash = Some(Geometry::in_order(segment_len as u64, region_len as u64, segments));
            }
            _ => {}
        }
    }

    /// Fails if a server with these settings would have no room for the items, the connections or its own threads.
    pub fn ensure_fits(&self, settings: &Settings) -> anyhow::Result<()> {
        if let Some(loss) = self.inventory.loss_under(&settings.cache, settings.has_flash()) {
            bail!("{loss}, so it takes a restart");
        }
        let reserved = limits::own_descriptors(settings);
        let needed = self.connections as u64 + reserved;
        let allowed = limits::allow_descriptors(needed);
        ensure!(
            reserved <= self.reserved as u64 || needed <= allowed,
            "these settings and the open connections need {needed} descriptors, and {allowed} are allowed, so it takes a restart"
        );
        // They last as long as the check does.
        let further = (self.workers..settings.cache.threads)
            .map(|_| std::thread::Builder::new().spawn(std::thread::park));
        further.collect::<Result<Vec<_>, _>>().context("cannot start that many workers; lower -t").map(drop)
    }
}
