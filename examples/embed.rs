//! Runs two nodes inside one program, and sends a message from one to the other.

use treecast::{Error, Keys, Node, Options, SendOptions};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let keys = Keys::parse(&Keys::generate())?;
    let mut options = Options::new(keys, ([127, 0, 0, 1], 0).into());
    let first = Node::start(options.clone()).await?;
    options.join = vec![first.address().to_string()];
    let second = Node::start(options).await?;

    let receiver = second.client().receive("greeting", false).await?;
    let reading = tokio::spawn(receiver.read_to_end());

    let mut sender = first.client().send("greeting", SendOptions::default()).await?;
    sender.wait_for_receivers(1).await?;
    sender.write("hello, group").await?;
    sender.finish().await?;

    let bytes = reading.await.expect("reading does not panic")?;
    println!("{} got {:?}", second.name(), String::from_utf8_lossy(&bytes));
    second.shutdown().await?;
    first.shutdown().await
}
