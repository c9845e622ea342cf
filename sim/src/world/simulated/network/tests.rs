use std::num::NonZeroU64;
use std::time::Duration;

use futures_util::future::join;
use madsim::runtime::Runtime;
use madsim::time::timeout;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;
use crate::world::LinkFault;

const A: NodeId = NodeId(0);
const B: NodeId = NodeId(1);
const LONG: Duration = Duration::from_secs(100);

struct Pair {
    network: SimulatedNetwork,
    dialler: Interface,
    listener: Box<dyn Listener>,
    a: Connection,
    b: Connection,
}

fn address(text: &str) -> Address {
    text.parse().unwrap()
}

/// Runs `test` on a connection from `a` to `b`, under several seeds.
fn with_pair(test: impl AsyncFn(Pair)) {
    for seed in 0..8 {
        Runtime::new().block_on(async {
            let network =
                SimulatedNetwork::new(vec!["a".into(), "b".into()], Rng::new(seed, "network"));
            let listener = network.attach(B).listen(&address("0.0.0.0:1")).await.unwrap();
            let dialler = network.attach(A);
            let (a, _) = dialler.connect(&address("b:1")).await.unwrap();
            let (b, _) = listener.accept().await.unwrap();
            test(Pair { network, dialler, listener, a, b }).await;
        });
    }
}

async fn send(stream: &mut Connection, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

async fn stalls(work: impl Future) -> bool {
    timeout(LONG, work).await.is_err()
}

#[test]
fn bytes_arrive_whole_and_in_order_at_the_links_rate() {
    with_pair(async |Pair { network, mut a, mut b, .. }| {
        let bytes_per_second = NonZeroU64::new(100_000);
        let slow =
            LinkFault::Slow { node: B, peers: vec![A], latency: Duration::ZERO, bytes_per_second };
        network.set_links(Links(vec![slow]));
        let sent: Vec<u8> = (0..300_000).map(|index| (index % 251) as u8).collect();
        let mut received = Vec::new();
        let sending = async {
            send(&mut a, &sent).await.unwrap();
            drop(a);
        };
        join(sending, b.read_to_end(&mut received)).await.1.unwrap();
        assert!(received == sent);
        assert_eq!(time::now().as_secs(), 3);
    });
}

#[test]
fn a_reader_that_stops_reading_stops_the_writer() {
    with_pair(async |Pair { mut a, b, .. }| {
        assert!(stalls(send(&mut a, &vec![0; 1 << 20])).await);
        drop(b);
        assert_eq!(send(&mut a, b"x").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
    });
}

#[test]
fn a_one_way_partition_holds_one_direction_until_it_heals() {
    with_pair(async |Pair { network, dialler, mut a, mut b, listener: _listener }| {
        network.set_links(Links(vec![LinkFault::Cut { senders: vec![A], receivers: vec![B] }]));
        send(&mut a, &[1]).await.unwrap();
        send(&mut b, &[2]).await.unwrap();
        assert_eq!(a.read_u8().await.unwrap(), 2);
        assert!(stalls(b.read_u8()).await && stalls(dialler.connect(&address("b:1"))).await);
        network.set_links(Links::default());
        assert_eq!(b.read_u8().await.unwrap(), 1);
    });
}

#[test]
fn a_crash_is_heard_at_once() {
    with_pair(async |Pair { network, dialler, mut a, mut b, listener: _listener }| {
        network.detach(B, true);
        assert!(send(&mut b, b"from the grave").await.is_err());
        assert_eq!(a.read(&mut [0]).await.unwrap(), 0);
        let refusal = dialler.connect(&address("b:1")).await.err().unwrap();
        assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);
    });
}

#[test]
fn a_power_loss_is_silent_until_the_machine_is_back() {
    with_pair(async |Pair { network, dialler, mut a, mut b, listener }| {
        network.set_links(Links(vec![LinkFault::Cut { senders: vec![B], receivers: vec![A] }]));
        send(&mut b, b"never sent again").await.unwrap();
        network.detach(B, false);
        network.set_links(Links::default());
        drop((b, listener));
        send(&mut a, b"x").await.unwrap();
        assert!(stalls(a.read_u8()).await && stalls(dialler.connect(&address("b:1"))).await);
        network.attach(B);
        assert_eq!(send(&mut a, b"x").await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}

#[test]
fn a_black_hole_swallows_old_connections_and_spares_new_ones() {
    with_pair(async |Pair { network, dialler, listener, mut a, mut b }| {
        network.break_connections(B, Breakage::Silence);
        send(&mut a, b"x").await.unwrap();
        assert!(stalls(b.read_u8()).await);
        let (mut again, _) = dialler.connect(&address("b:1")).await.unwrap();
        assert!(!listener.accept().await.unwrap().1.ip().is_loopback());
        network.break_connections(A, Breakage::Reset);
        assert_eq!(again.read_u8().await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}

#[test]
fn a_loopback_port_takes_clients_and_no_peers() {
    with_pair(async |Pair { network, dialler, .. }| {
        let local = network.attach(B).listen(&address("127.0.0.1:2")).await.unwrap();
        assert!(dialler.connect(&address("b:2")).await.is_err());
        let _client = network.connect_client(B, 2).await.unwrap();
        assert!(local.accept().await.unwrap().1.ip().is_loopback());
    });
}
