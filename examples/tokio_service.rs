//! A tokio service that takes requests from a queue and answers on a topic, beside a timer that keeps
//! cancelling its receive. Its clients are killed at random moments.
#![forbid(unsafe_code)]

mod crew;

use std::time::Duration;

use crew::{Outcome, Worker};
use shm_alloc::{Heap, Queue, ShmArc, ShmBox, Topic, WhenSlow};

/// A client's pid, and a number or its square.
type Message = [u64; 2];

async fn ask(heap: &Heap) -> Outcome {
    let requests = Queue::<Message>::find(heap, "requests")?;
    let answers = Topic::<Message>::find(heap, "answers")?.subscribe(WhenSlow::Wait)?;
    let me = std::process::id().into();
    for number in 0.. {
        requests.push(ShmBox::new(heap, [me, number])?)?;
        // A request that was lost would leave this client waiting, and the service with it.
        let mut answer = answers.recv_async().await?;
        while answer[0] != me {
            answer = answers.recv_async().await?;
        }
        assert_eq!(answer[1], number * number);
    }
    Ok(())
}

async fn serve(heap: &Heap) -> Outcome {
    let requests = Queue::<Message>::find_or_create(heap, "requests", 64)?;
    let answers = Topic::<Message>::find_or_create(heap, "answers", 8)?;
    let mut timer = tokio::time::interval(Duration::from_millis(1));
    let (mut served, mut clients) = (0, Vec::new());
    for _ in 0..10 {
        clients = vec![Worker::start(heap, "client")?, Worker::start(heap, "client")?];
        let enough = served + 300;
        while served < enough {
            tokio::select! {
                request = requests.recv_async() => {
                    let [client, number] = *request?;
                    answers.publish_async(&ShmArc::new(heap, [client, number * number])?).await?;
                    served += 1;
                }
                _ = timer.tick() => {}
            }
        }
    }
    clients.clear();
    while requests.try_recv().is_ok() {}
    println!("{served} requests served, 20 kills");
    let live = crew::live_blocks(heap)? - heap.stats().shared_values;
    println!("{live} blocks are live besides the last answers: the queue, the topic and its subscribers");
    Ok(())
}

fn main() -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    crew::main(|heap| runtime.block_on(serve(heap)), |heap, _| runtime.block_on(ask(heap)))
}
