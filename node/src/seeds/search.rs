//! Looking the seeds up again and again, and taking turns to found the group.

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{task::JoinSet, time::timeout};
use tracing::{info, warn};
use treecast_member::Input;
use treecast_proto::{EchoRequest, peer_client::PeerClient};

use crate::{
    Error, Keys,
    address::{is_own, resolve_all},
    driver::Driver,
    net::{Purpose, dial},
    tuning::{FOUNDING_TURN, JOINED_REFRESH, JOINING_REFRESH, MAX_SEEDS_ASKED},
};

/// Keeps the member's list of seeds current. With `takes_turns`, it also says when the member may found the group.
pub async fn refresh(driver: Arc<Driver>, names: Vec<String>, mut takes_turns: bool) {
    let (began, mut warned) = (Instant::now(), false);
    let own = |address: &SocketAddr| is_own(*address, driver.listen, driver.contact.address());
    loop {
        let (all, failure) = resolve_all(&names).await;
        if let Some(error) = failure.as_ref().filter(|_| !warned) {
            warn!("{error}; still trying");
        }
        warned = failure.is_some();
        let addresses: BTreeSet<_> = all.iter().copied().filter(|address| !own(address)).collect();
        let joined = driver.with(|state| {
            // An outage of DNS is no reason to forget the last answer.
            let is_an_answer = failure.is_none() || !addresses.is_empty();
            if is_an_answer && state.seeds.set(addresses) {
                state.input(Input::Seeds(state.seeds.others()));
            }
            state.seeds.joined
        });
        if takes_turns && !joined && may_found(&driver.dialer.keys, &all, own, began.elapsed()).await {
            info!("no seed is in a group, and it is this node's turn to found one");
            driver.input(Input::MayFound);
            takes_turns = false;
        }
        tokio::time::sleep(if joined { JOINED_REFRESH } else { JOINING_REFRESH }).await;
    }
}

/// Whether the node is a seed whose turn has come, and the other seeds leave the founding to it.
pub async fn may_found(
    keys: &Keys,
    seeds: &BTreeSet<SocketAddr>,
    own: impl Fn(&SocketAddr) -> bool,
    waited: Duration,
) -> bool {
    seeds.iter().position(&own).is_some_and(|place| waited >= FOUNDING_TURN * place as u32)
        && others_allow(keys, seeds.iter().copied().filter(|seed| !own(seed)).take(MAX_SEEDS_ASKED).collect()).await
}

/// Not if one is in a group already. Nor if all that answer refuse the key, which is then likely to be the wrong one.
async fn others_allow(keys: &Keys, seeds: Vec<SocketAddr>) -> bool {
    let mut calls = JoinSet::new();
    for seed in seeds {
        calls.spawn(timeout(Duration::from_secs(2), has_joined(keys.clone(), seed)));
    }
    let (mut is_accepted, mut is_refused) = (false, false);
    while let Some(answer) = calls.join_next().await {
        match answer {
            Ok(Ok(Ok(true))) => return false,
            Ok(Ok(Ok(false))) => is_accepted = true,
            Ok(Ok(Err(Error::WrongKey(_)))) => is_refused = true,
            _ => {}
        }
    }
    is_accepted || !is_refused
}

async fn has_joined(keys: Keys, seed: SocketAddr) -> Result<bool, Error> {
    let channel = dial::connect(&keys, None, seed, Purpose::Probe).await?;
    let reply = PeerClient::new(channel).echo(EchoRequest {}).await;
    Ok(reply.map_err(|status| Error::from_status(seed, &status))?.into_inner().joined)
}
