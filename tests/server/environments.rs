//! Test rigs, service managers and tight limits.

use std::net::{SocketAddr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};

use crate::items::{self, assert_serves};
use crate::scratch::Scratch;
use crate::support::{Client, PATIENCE, Server, wait_until};

#[test]
fn any_free_port_is_taken_and_written_to_the_port_file() {
    let scratch = Scratch::new();
    let path = scratch.path("ports");
    let _server = Server::with("-p -1 -U -1").env("MEMCACHED_PORT_FILENAME", &path).spawn();
    wait_until("the file appears", || std::fs::exists(&path).unwrap());
    let ports = std::fs::read_to_string(path).unwrap();
    let (tcp, udp) = ports.split_once('\n').unwrap();
    let port = tcp.strip_prefix("TCP INET: ").unwrap().parse().unwrap();
    assert_serves(&mut Client::connect(SocketAddr::from(([127, 0, 0, 1], port))));
    assert!(udp.starts_with("UDP INET: "), "{ports}");
}

#[test]
fn with_one_address_family_taken_the_other_is_served() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    // It has too little address space to go on and listen there.
    let launch = Server::with(&format!("-m 1t -l *:{port}")).through(&["prlimit", "--as=8000000000"]);
    let said = launch.fails(crate::CANNOT_RUN, &[]);
    let goes_on = said.contains("not listening on 0.0.0.0") && said.contains("cannot reserve address space");
    assert_eq!(goes_on, TcpListener::bind("[::1]:0").is_ok(), "{said}");
}

#[test]
fn systemd_is_told_on_an_abstract_socket() {
    let name = format!("embercache-test-{}", std::process::id());
    let socket = UnixDatagram::bind_addr(&net::SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let (_server, mut message) = (Server::with("").env("NOTIFY_SOCKET", format!("@{name}")).start(), [0; 7]);
    socket.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1");
}

#[test]
fn with_no_more_descriptors_than_c_a_client_too_many_is_still_told() {
    let mut wrapper = vec!["prlimit", "--nofile=64:64"];
    if nix::unistd::geteuid().is_root() {
        wrapper.extend(["setpriv", "--bounding-set=-sys_resource", "--inh-caps=-sys_resource"]);
    }
    let server = Server::with("-c 64").through(&wrapper).start();
    let mut clients = [(); 64].map(|()| server.client());
    assert_eq!(server.client().line(), "ERROR Too many open connections");
    clients[..20].iter_mut().for_each(assert_serves);
}

#[test]
fn it_fills_m_under_a_limit_on_address_space() {
    let server = Server::with("-m 32 -t 8").through(&["prlimit", "--as=200000000"]).start();
    for _ in 0..8 {
        items::store(&mut server.client(), 0..100, 400_000);
    }
    assert!(items::count(&mut server.client(), 0..100) > 60);
}

#[test]
fn flash_is_read_whichever_ring_the_limit_on_locked_memory_runs_out_at() {
    for kilobytes in [0, 32, 64, 128, 256] {
        let limit = format!("--memlock={}", kilobytes << 10);
        let mut wrapper = vec!["prlimit", &limit];
        if nix::unistd::geteuid().is_root() {
            wrapper.extend(["setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock"]);
        }
        let scratch = Scratch::new();
        let flags = format!("-m 4 -t 8 -o ext_path={}:64m", scratch.path("flash"));
        let server = Server::with(&flags).through(&wrapper).start();
        items::store(&mut server.client(), 0..80, 3000);
        items::push_to_flash(&mut server.client());
        // Each worker gets one of these.
        for (first, mut client) in (0..80).step_by(10).zip([(); 8].map(|()| server.client())) {
            assert_eq!(items::count(&mut client, first..first + 10), 10);
        }
    }
}

#[test]
fn a_filter_that_kills_for_io_uring_is_survived() {
    use nix::libc::{self, sock_filter};
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register] {
        let step = |code: u32, jf: u8, k: u32| sock_filter { code: code as u16, jt: 0, jf, k };
        let mut steps = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32),
            step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_KILL_PROCESS),
            step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
        ];
        // A filter holds for one thread, and for the processes that it starts.
        let serve = move || {
            let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
            nix::sys::prctl::set_no_new_privs().unwrap();
            #[allow(unsafe_code)]
            // SAFETY: the kernel only reads the filter, which outlives the call.
            let status = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter) };
            assert_eq!(status, 0);
            let scratch = Scratch::new();
            let server = Server::start(&format!("-o ext_path={}:8m", scratch.path("flash")));
            assert_serves(&mut server.client());
            assert_eq!(&server.client().stats("flash")["io"], "threads");
        };
        std::thread::spawn(serve).join().unwrap();
    }
}
