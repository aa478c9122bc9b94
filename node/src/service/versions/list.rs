//! The `List` call: the versions in this host's ledger, and how each cluster's receivers stand with them.

use std::{collections::HashSet, sync::Arc};

use tokio::{sync::Semaphore, task::JoinSet, time::timeout};
use tonic::Status;
use treecast_proto::{
    ClusterStatus, Contact, HostUptake, ListReply, ListRequest, UptakesRequest, peer_client::PeerClient,
};

use super::publish::catch_up;
use crate::{
    driver::Driver,
    net::{Purpose, dial::Dialer},
    tuning::{MAX_LEADERS_ASKED, MAX_MESSAGE_BYTES, UPTAKES_TIMEOUT},
    versions::Versions,
};

pub async fn serve(driver: &Arc<Driver>, versions: &Versions, request: ListRequest) -> Result<ListReply, Status> {
    catch_up(driver, versions).await.map_err(Status::failed_precondition)?;
    let mut reply = versions.with_catalog(|catalog| {
        let ledger = catalog.ledger();
        let names: Vec<_> = if request.name.is_empty() { ledger.names().collect() } else { vec![&request.name] };
        let histories = names.into_iter().map(|name| ledger.to_wire(name, driver.now()));
        ListReply {
            histories: histories.filter(|history| !history.versions.is_empty()).collect(),
            next_sequence: ledger.next_sequence(),
            ..ListReply::default()
        }
    });
    if request.uptakes {
        add_hosts(driver, &request.name, &mut reply).await?;
    }
    Ok(reply)
}

async fn add_hosts(driver: &Arc<Driver>, name: &str, reply: &mut ListReply) -> Result<(), Status> {
    let status = driver.status(false).await.map_err(Status::failed_precondition)?;
    reply.unreachable = status.unreachable;

    let entries = reply.histories.iter().flat_map(|history| &history.versions);
    let keepers: HashSet<_> = entries.flat_map(|entry| &entry.keepers).map(|keeper| keeper.id).collect();
    let hosts = status.clusters.iter().flat_map(|cluster| &cluster.members);
    let keepers = hosts.filter(|host| host.contact.is_some_and(|contact| keepers.contains(&contact.id)));
    reply.keepers = keepers.cloned().collect();

    let turns = Arc::new(Semaphore::new(MAX_LEADERS_ASKED));
    let mut calls = JoinSet::new();
    for cluster in &status.clusters {
        let turns = turns.clone();
        let call = ask_leader(driver.dialer.clone(), leader_of(cluster), name.to_owned());
        let cluster = cluster.id.clone();
        calls.spawn(async move {
            let _turn = turns.acquire().await;
            timeout(UPTAKES_TIMEOUT, call).await.ok().flatten().ok_or(cluster)
        });
    }
    for answer in calls.join_all().await {
        match answer {
            Ok(uptakes) => reply.uptakes.extend(uptakes),
            Err(cluster) => reply.unreachable.push(cluster),
        }
    }
    Ok(())
}

fn leader_of(cluster: &ClusterStatus) -> Option<Contact> {
    cluster.members.iter().find(|host| host.name == cluster.leader)?.contact
}

async fn ask_leader(dialer: Dialer, leader: Option<Contact>, name: String) -> Option<Vec<HostUptake>> {
    let channel = dialer.connect(leader?.address(), Purpose::Control).await.ok()?;
    let mut client = PeerClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
    Some(client.uptakes(UptakesRequest { name }).await.ok()?.into_inner().uptakes)
}
