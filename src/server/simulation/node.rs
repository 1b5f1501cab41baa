//! The server that is simulated, with a task in the place of each of its threads.

use std::cell::RefCell;
use std::fs::File;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep};

use super::join;
use super::ledger::Ledger;
use super::setup::Setup;
use crate::cache::{FlashLog, Now};
use crate::flash::fake::FakeDevice;
use crate::flash::{Compactor, Flash};
use crate::server::clock::Clock;
use crate::server::connection::Connection;
use crate::server::control::Control;
use crate::server::state::ServerState;
use crate::server::worker::Worker;
use crate::service::{ClientHandle, Credentials, Endpoint, Service};
use crate::session::testbed::NoHost;
use crate::snapshot::{self, Clocks, RestartReader, testbed};

/// One life of the server, from a start to a stop.
pub struct Node {
    pub setup: Rc<Setup>,
    pub ledger: Rc<Ledger>,
    pub device: Option<FakeDevice>,
    server: Arc<ServerState>,
    workers: Vec<Rc<Worker>>,
    tasks: RefCell<Vec<JoinHandle<()>>>,
    rng: RefCell<Rng>,
}

/// What outlasts a restart.
struct Machine {
    setup: Rc<Setup>,
    ledger: Rc<Ledger>,
    device: Option<FakeDevice>,
    clock: Clock,
}

/// What one life leaves for the next.
enum Legacy {
    RestartFile(Arc<File>),
    HandOver(Arc<File>),
}

/// A task that never waits would stop the clock, and no time limit would end it.
async fn without_spinning(task: impl Future<Output = ()>) {
    let mut task = pin!(task);
    let mut polls = (Instant::now(), 0);
    poll_fn(|cx| {
        polls = (Instant::now(), if polls.0 == Instant::now() { polls.1 + 1 } else { 0 });
        assert!(polls.1 < 100_000, "a request never ended, though it never waited");
        task.as_mut().poll(cx)
    })
    .await
}

impl Node {
    pub fn start(setup: Rc<Setup>, mut rng: Rng) -> Rc<Self> {
        let files = setup.settings(&mut rng).flash.files;
        let device = files.first().map(|&(_, size)| FakeDevice::new(size as usize, rng.u64(..)));
        Self::boot(
            Machine { setup, ledger: Rc::default(), device, clock: Clock::start_at(1_800_000_000_000) },
            None,
            rng,
        )
    }

    fn boot(
        Machine { setup, ledger, device, clock }: Machine,
        legacy: Option<Legacy>,
        mut rng: Rng,
    ) -> Rc<Self> {
        let now = clock.now();
        let mut settings = setup.settings(&mut rng);
        let open =
            |file: &Arc<File>| RestartReader::open(file.clone(), snapshot::VERSION, Clocks::agreeing(now));
        let (mut saved, backing_file) = match &legacy {
            Some(Legacy::RestartFile(file)) if rng.bool() => {
                (Some(open(file).unwrap()), testbed::file_of(&[]))
            }
            Some(Legacy::RestartFile(file) | Legacy::HandOver(file)) => {
                (Some(open(file).unwrap()), file.clone())
            }
            None => (None, testbed::file_of(&[])),
        };
        let checkpoint = saved.as_ref().and_then(RestartReader::checkpoint);
        let log = device.as_ref().map(|device| match legacy {
            Some(Legacy::HandOver(_)) => device.take_over_log(checkpoint).unwrap().0,
            _ => device.open_log(checkpoint).unwrap().0,
        });
        if saved.is_some() {
            Setup::vary(&mut settings, &mut rng);
        }
        let resumed = log.clone().map(|log| (log as Arc<dyn FlashLog>, true));
        let cache =
            testbed::cache_for(saved.as_mut(), settings.cache.clone(), Some(&backing_file), resumed, now);
        ledger.watch_evictions(&cache);
        if let Some(saved) = saved {
            let (loaded, result) = saved.load(&cache, now);
            ledger.note_load(&loaded, result, matches!(legacy, Some(Legacy::HandOver(_))));
            cache.reset_counts(now);
        }
        cache.compression.train(now);
        let flash = log.map(Flash::without_threads);
        let credentials = Arc::new(Credentials::read(&settings, b"host", false).unwrap());
        let service = Arc::new(Service::new(settings, cache, flash, credentials, Arc::new(NoHost), now));
        ledger.open(&service);
        let server = ServerState::new(service, clock, Arc::new(Control::new(None, Arc::default(), 0)));
        let worker = |number| Rc::new(Worker::new(server.clone(), number).unwrap());
        let workers = (0..server.service.settings.cache.threads).map(worker).collect();
        let node =
            Self { setup, ledger, device, server, workers, tasks: RefCell::default(), rng: rng.into() };
        node.start_background();
        Rc::new(node)
    }

    fn start_background(&self) {
        let millis = Duration::from_millis;
        let pause = move |is_busy| if is_busy { millis(1) } else { millis(100) };
        // Clients then meet a migration at every stage.
        let slowness = if self.rng.borrow_mut().bool() { 1 } else { 30 };
        self.repeat(move |service, now| {
            pause(service.cache.maintainer.step(now))
                * if service.cache.shards.is_migrating() { slowness } else { 1 }
        });
        self.repeat(move |service, now| pause(service.cache.maintainer.crawl(now)));
        self.repeat(|service, now| service.cache.policy.learn(now));
        if self.service().cache.compression.needs_trainer() {
            self.repeat(|service, now| service.cache.compression.train(now));
        }
        let Some(device) = self.device.clone() else { return };
        let mut compactor = Compactor::default();
        let mut rng = self.rng.borrow_mut().fork();
        self.repeat(move |service, now| {
            let Some(flash) = service.flash.as_ref().filter(|_| !device.state().is_hung) else {
                return millis(20);
            };
            for _ in 0..16 {
                match rng.u8(..3) {
                    0 => flash.serve_reads(4),
                    1 => _ = flash.write_next(),
                    _ => _ = compactor.step(flash, &service.cache, service.settings.flash.compaction, now),
                }
            }
            if service.clients.count() > 0 { millis(1) } else { millis(20) }
        });
    }

    /// `step` says when to run it again. As with a thread, it may be somewhat later.
    fn repeat(&self, mut step: impl FnMut(&Service, Now) -> Duration + 'static) {
        let server = self.server.clone();
        let mut rng = self.rng.borrow_mut().fork();
        self.tasks.borrow_mut().push(spawn_local(async move {
            loop {
                sleep(step(&server.service, server.clock.now()) + Duration::from_millis(rng.u64(1..3))).await;
            }
        }));
    }

    pub fn service(&self) -> &Service {
        &self.server.service
    }

    pub fn now(&self) -> Now {
        self.server.clock.now()
    }

    /// As an admin.
    pub async fn connect(&self, pipe_len: usize) -> DuplexStream {
        self.connect_as("ops", pipe_len).await
    }

    /// To any worker, through a pipe that holds so many bytes.
    pub async fn connect_as(&self, user: &str, pipe_len: usize) -> DuplexStream {
        let (mut near, far) = tokio::io::duplex(pipe_len);
        let service = &self.server.service;
        let endpoint = Arc::new(Endpoint { id: 0, transport: "unix", name: String::new() });
        let client =
            ClientHandle::admit(service, service.clients.try_take_slot(), -1, None, endpoint, self.now());
        let worker = self.rng.borrow_mut().choice(&self.workers).unwrap().clone();
        self.tasks
            .borrow_mut()
            .push(spawn_local(without_spinning(Connection::new(worker, far, client, None).serve())));
        if self.setup.has_logins() {
            near.write_all(format!("set any 0 0 {}\r\n{user} word\r\n", user.len() + 5).as_bytes())
                .await
                .unwrap();
            let mut reply = [0; 8];
            near.read_exact(&mut reply).await.unwrap();
            assert_eq!(&reply, b"STORED\r\n");
        }
        near
    }

    /// The first line of a command's reply.
    pub async fn ask(&self, command: &str) -> String {
        let mut stream = self.connect(4096).await;
        stream.write_all(format!("{command}\r\n").as_bytes()).await.unwrap();
        BufReader::new(stream).lines().next_line().await.unwrap().unwrap()
    }

    pub async fn stop(&self) {
        let tasks = self.tasks.take();
        tasks.iter().for_each(JoinHandle::abort);
        for task in tasks {
            join(task).await;
        }
    }

    /// By a stop and a start, or by an upgrade.
    pub async fn restart(&self, mut rng: Rng) -> Rc<Self> {
        self.stop().await;
        let Service { cache, flash, .. } = self.service();
        self.ledger.close(self.service(), self.now());
        let (is_upgrade, clocks) = (rng.bool(), Clocks::agreeing(self.now()));
        let checkpoint = flash.as_ref().map(|flash| {
            flash.close();
            while flash.write_next() {}
            if is_upgrade {
                flash.hand_over()
            } else {
                flash.checkpoint(rng.u128(1..).to_le_bytes()).unwrap()
            }
        });
        let legacy = if is_upgrade {
            let file = snapshot::hand_over_file(cache).unwrap();
            snapshot::hand_over(cache, checkpoint, clocks).map(|_| Legacy::HandOver(file))
        } else {
            let file = if rng.bool() { testbed::file_for(cache) } else { testbed::file_of(&[]) };
            snapshot::save(&file, cache, checkpoint, clocks).map(|_| Legacy::RestartFile(file))
        };
        let (setup, ledger, device) = (self.setup.clone(), self.ledger.clone(), self.device.clone());
        Self::boot(Machine { setup, ledger, device, clock: self.server.clock }, Some(legacy.unwrap()), rng)
    }
}
