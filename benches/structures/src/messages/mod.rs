//! Messages between processes. The sender writes every byte, and each receiver reads every byte.

mod transports;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use shm_alloc::{Options, ShmBox};
use test_support::Child;
use transports::{Blocks, Boost, Boxes, Iceoryx, Shape, Socket, Topics, Transport};

use crate::native::Library;
use crate::report::{Plan, cores, heading, move_to};

/// A label, the bytes in a message, the capacity of a channel, and the messages in a round.
type Case = (&'static str, usize, usize, u64);
const CASES: [Case; 3] =
    [("64 B", 64, 1000, 50_000), ("4 KiB", 4 << 10, 256, 20_000), ("1 MiB", 1 << 20, 4, 200)];

#[derive(Clone, Copy, PartialEq)]
enum Measure {
    /// The time per message of a stream.
    Throughput,
    /// Half the time from sending one message until every receiver's answer of the same size is back.
    Latency,
}

impl Measure {
    fn title(self) -> &'static str {
        match self {
            Self::Throughput => "Nanoseconds per message of a stream",
            Self::Latency => "Nanoseconds of latency, one way",
        }
    }
}

/// Channel 0 leads to all receivers, and channel n back from receiver n. A tenth more messages warm up.
fn measure(transport: &dyn Transport, what: Measure, shape: Shape, messages: u64, cores: &[usize]) -> f64 {
    let heap = Options::new().size(4 << 20).anonymous().unwrap();
    let words = ShmBox::<[AtomicU64; 2]>::zeroed(&heap).unwrap();
    let ([arrivals, nanoseconds], parties) = (&*words, 1 + shape.receivers as u64);
    let meet = |meeting: u64| {
        arrivals.fetch_add(1, SeqCst);
        while arrivals.load(SeqCst) < meeting * parties {
            std::thread::sleep(std::time::Duration::from_micros(50));
        }
    };
    let messages = if what == Measure::Latency { messages / 8 } else { messages };
    let (warm_up, sum_of) =
        (messages / 10, |n: u64| u64::from_ne_bytes([n as u8; 8]).wrapping_mul(shape.size as u64 / 8));
    let party = |me: usize| {
        move_to(cores[me % cores.len()]);
        let mut sender = (me == 0 || what == Measure::Latency).then(|| transport.sender(me));
        meet(1);
        let others = if me == 0 { 1..=shape.receivers } else { 0..=0 };
        let mut receivers: Vec<_> = others
            .filter(|_| me > 0 || what == Measure::Latency)
            .map(|channel| transport.receiver(channel))
            .collect();
        meet(2);
        let mut start = Instant::now();
        for n in 0..warm_up + messages {
            if n == warm_up {
                start = Instant::now();
            }
            sender.iter_mut().filter(|_| me == 0).for_each(|send| send(n as u8));
            receivers.iter_mut().for_each(|receive| assert_eq!(receive(), sum_of(n)));
            sender.iter_mut().filter(|_| me > 0).for_each(|send| send(n as u8));
        }
        if !receivers.is_empty() {
            nanoseconds.fetch_max(start.elapsed().as_nanos() as u64, SeqCst);
        }
        meet(3);
    };
    let children: Vec<_> = (0..=shape.receivers).map(|me| Child::fork(|| party(me))).collect();
    children.into_iter().for_each(Child::join);
    nanoseconds.load(SeqCst) as f64 / messages as f64 / if what == Measure::Latency { 2.0 } else { 1.0 }
}

pub fn queues(plan: &Plan) {
    const CONTESTANTS: [&str; 5] = ["boxes", "blocks", "boost", "iceoryx2", "socket"];
    let (boost, cores) = (Library::build("boost_queue.cpp", &[]), cores());
    for what in [Measure::Throughput, Measure::Latency] {
        heading(what.title(), &["Cores", "Message"], &CONTESTANTS);
        for (used, (label, size, capacity, messages)) in
            (1..=cores.len().min(2)).rev().flat_map(|used| CASES.map(|case| (used, case)))
        {
            let (shape, heap) = (Shape { size, capacity, receivers: 1 }, Options::new().anonymous().unwrap());
            plan.row(&format!("{used} | {label}"), &CONTESTANTS, |contestant| {
                let transport: Box<dyn Transport> = match contestant {
                    0 => Box::new(Boxes(&heap, shape)),
                    1 => Box::new(Blocks(&heap, shape)),
                    2 => Box::new(Boost::new(boost?, shape)),
                    3 => Box::new(Iceoryx::new(shape)),
                    _ => Box::new(Socket::new(shape)),
                };
                Some(measure(&*transport, what, shape, messages, &cores[..used]))
            });
        }
    }
}

pub fn topics(plan: &Plan) {
    const CONTESTANTS: [&str; 2] = ["topic", "iceoryx2"];
    for what in [Measure::Throughput, Measure::Latency] {
        heading(what.title(), &["Subscribers", "Message"], &CONTESTANTS);
        for (receivers, (label, size, capacity, messages)) in
            [1, 4].into_iter().flat_map(|count| [(count, CASES[0]), (count, CASES[2])])
        {
            let (shape, heap) = (Shape { size, capacity, receivers }, Options::new().anonymous().unwrap());
            plan.row(&format!("{receivers} | {label}"), &CONTESTANTS, |contestant| {
                let transport: Box<dyn Transport> = if contestant == 0 {
                    Box::new(Topics(&heap, shape))
                } else {
                    Box::new(Iceoryx::new(shape))
                };
                Some(measure(&*transport, what, shape, messages, &cores()))
            });
        }
    }
}
