//! A service with no sockets, threads or clock, for tests, benchmarks and fuzzing.

use std::sync::Arc;
use std::time::Duration;

use super::{Next, Session, WorkerContext};
use crate::cache::{Cache, FlashLog, Now};
use crate::config::{self, Invocation, Settings};
use crate::flash::fake::FakeDevice;
use crate::flash::{Compactor, Flash, ReadResults};
use crate::protocol::Output;
use crate::service::{Credentials, Host, ProcessUsage, Service, Subscription};

pub struct NoHost;

impl Host for NoHost {
    fn stop(&self, _: bool) {}

    fn set_verbosity(&self, _: u32) {}

    fn wake_background(&self) {}

    fn reload_certificates(&self) -> Result<(), String> {
        Err("TLS not enabled".into())
    }

    fn certificate_age(&self) -> Option<Duration> {
        None
    }

    fn dropped_log_lines(&self) -> u64 {
        0
    }

    fn upgrades(&self) -> (u64, u64) {
        (0, 0)
    }

    fn usage(&self) -> ProcessUsage {
        ProcessUsage::default()
    }
}

pub struct Testbed {
    pub worker: WorkerContext,
    /// Stands in for `ext_path`, if the flags have one.
    pub device: Option<FakeDevice>,
    /// Unix time in milliseconds. It moves only when it is changed.
    pub millis: u64,
    out: Output,
    compactor: Compactor,
}

/// One client's side of a session.
pub struct TestClient {
    pub session: Session,
    pub unread: Vec<u8>,
    pub subscription: Option<Subscription>,
    pub is_closed: bool,
}

pub fn settings_of(flags: &str) -> Settings {
    match config::parse(flags.split_whitespace().map(Into::into), |_| None) {
        Ok(Invocation::Serve(settings)) => *settings,
        _ => panic!("bad flags: {flags}"),
    }
}

impl Testbed {
    pub fn new(flags: &str) -> Self {
        let settings = settings_of(flags);
        let device = settings.flash.files.first().map(|&(_, size)| FakeDevice::new(size as usize, 1));
        let log = device.as_ref().map(|device| device.open_log(None).expect("the device is sound").0);
        let cache = Cache::new(settings.cache.clone(), log.clone().map(|log| log as Arc<dyn FlashLog>))
            .expect("there is address space");
        let credentials = Credentials::read(&settings, b"host", false).expect("the users are valid");
        let millis = 1_800_000_000_000;
        let service = Service::new(
            settings,
            cache,
            log.map(Flash::without_threads),
            Arc::new(credentials),
            Arc::new(NoHost),
            Now::from_millis(millis),
        );
        Self {
            worker: WorkerContext::new(Arc::new(service), 0),
            device,
            millis,
            out: Output::default(),
            compactor: Compactor::default(),
        }
    }

    pub fn service(&self) -> &Service {
        &self.worker.service
    }

    pub fn now(&self) -> Now {
        Now::from_millis(self.millis)
    }

    pub fn connect(&self) -> TestClient {
        let session = Session::new(self.service(), 7, self.service().settings.protocol);
        TestClient { session, unread: Vec::new(), subscription: None, is_closed: false }
    }

    /// Delivers bytes, and returns all the replies that they bring about. If the session has to wait
    /// for memory in flight, the rest of its input stays unread.
    pub fn send(&mut self, peer: &mut TestClient, bytes: &[u8]) -> Vec<u8> {
        let unread = [&peer.unread[..], bytes].concat();
        let mut replies = Vec::new();
        let mut input = &unread[..];
        while !peer.is_closed && peer.subscription.is_none() && self.take_turn(peer, &mut input, &mut replies)
        {
        }
        peer.unread = input.to_vec();
        replies
    }

    /// Does all that the flash tier's threads would.
    pub fn compact(&mut self) {
        let now = self.now();
        let Service { cache, settings, flash: Some(flash), .. } = &*self.worker.service else { return };
        while flash.write_next() || self.compactor.step(flash, cache, settings.flash.compaction, now) {}
    }

    /// Runs a session once, as a connection would. Says whether it has more to do.
    pub fn take_turn(&mut self, peer: &mut TestClient, input: &mut &[u8], replies: &mut Vec<u8>) -> bool {
        let now = self.now();
        let next = peer.session.run(&mut self.worker, input, &mut self.out, now);
        replies.append(&mut self.out.take_all());
        peer.session.commands = Default::default();
        if self.service().flash.as_ref().is_some_and(|flash| flash.write_next()) {
            self.compact();
        }
        match (next, &self.service().flash) {
            (Next::Flash(locations), Some(flash)) => {
                let results = locations.into_iter().map(|location| flash.read(location)).collect();
                peer.session.supply(ReadResults { results, room: None });
                return true;
            }
            (Next::Job(job), _) => {
                peer.session.finish_job(Some(job.run(self.service())));
                return true;
            }
            (Next::Yield, _) => return true,
            (Next::Watch(subscription), _) => peer.subscription = Some(subscription),
            (Next::Close | Next::Abort, _) => peer.is_closed = true,
            _ => {}
        }
        false
    }
}
