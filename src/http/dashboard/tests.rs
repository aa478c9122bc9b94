use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use treecast::{ClusterStatus, EdgeStatus, FlowVitals, GroupStatus, HostStatus, StreamStatus, TreeStatus};

use super::{Sight, layout, page, tree::Tree};

/// Clusters of `size` hosts, with one stream. Each host, and each cluster, has up to `fan` children.
fn group(clusters: usize, size: usize, fan: usize, prefix: &str) -> GroupStatus {
    let name = |cluster: usize, host: usize| format!("{prefix}{cluster}-{host}");
    let cluster = |c: usize| ClusterStatus {
        id: format!("{prefix}{c}"),
        leader: name(c, 1),
        term: 1,
        supernodes: (1..6).map(|h| name(c, h)).collect(),
        members: Vec::from_iter((0..size).map(|h| HostStatus {
            name: name(c, h),
            relay: true,
            suspect: (c * size + h) % 997 == 996,
            ..Default::default()
        })),
        zone: format!("region-{}/{prefix}{c}", c / 20),
        routes: Vec::new(),
    };
    let edge = |index: usize| {
        let (c, h) = (index / size, index % size);
        let parent = if h == 0 { name((c - 1) / fan, size - 1 - c % 2) } else { name(c, (h - 1) / fan) };
        EdgeStatus { host: name(c, h), parent, mbps: 8.0, lag_blocks: if index % 701 == 700 { 40 } else { 0 } }
    };
    let stream = StreamStatus {
        name: format!("{prefix}tv"),
        source: name(0, 0),
        live: true,
        rate_mbps: 16.0,
        planned_mbps: 12.0,
        bottleneck: format!("the link into {}", name(2, 0)),
        trees: vec![TreeStatus { edges: (1..clusters * size).map(edge).collect() }; 2],
        ..Default::default()
    };
    GroupStatus { clusters: (0..clusters).map(cluster).collect(), streams: vec![stream], unreachable: Vec::new() }
}

#[test]
fn the_page_of_ten_thousand_hosts_is_small_and_finds_any_of_them() {
    let sight = Sight::default().after(Ok(group(200, 50, 3, "site")));
    let (whole, found) = (page("n", &sight, None, ""), page("n", &sight, None, "host=e177-49&tree=9"));
    assert!(whole.len() < 200_000 && found.len() < 200_000, "{} and {} bytes", whole.len(), found.len());
    assert!(whole.contains("<dd>10000</dd>") && whole.contains("14 hosts behind"));
    assert_eq!(whole.matches(r#"class="narrow""#).count(), 1);
    assert!(!whole.contains("site177-49") && found.contains("<title>site177-49</title>"));
    assert!(page("n", &sight, None, "host=nobody").contains("No host has “nobody”"));
}

#[test]
fn a_folded_tree_counts_every_host_once_and_no_boxes_meet() {
    for (clusters, size, fan) in [(3, 6, 1), (1, 64, 1), (1, 64, 32), (6, 42, 2), (200, 50, 1), (200, 50, 3)] {
        let status = group(clusters, size, fan, "s");
        let hosts =
            status.clusters.iter().enumerate().flat_map(|(c, of)| of.members.iter().map(move |h| (&*h.name, c)));
        let tree = Tree::new("s0-0", &status.streams[0].trees[0], &HashMap::from_iter(hosts));
        for chosen in [None, Some("s0-0")] {
            let folds = tree.fold(chosen);
            assert_eq!(folds.iter().map(|fold| fold.hosts.len() + fold.hidden).sum::<usize>(), clusters * size);
            let (places, mut taken) = (layout::arrange(&folds), BTreeSet::new());
            assert!(places.len() <= 40 && places.iter().all(|place| place.column <= 6));
            for place in places {
                let top = (place.row * 64.0) as usize;
                assert!((top..top + 64).all(|line| taken.insert((place.column, line))));
            }
        }
    }
}

#[test]
fn a_file_is_one_picture_and_a_short_table_of_parents() {
    let mut status = group(200, 50, 3, "s");
    let file = &mut status.streams[0];
    file.live = false;
    file.trees[1].edges.iter_mut().for_each(|edge| (edge.parent, edge.mbps) = ("s0-0".into(), 2.0));
    let page = page("n", &Sight::default().after(Ok(status)), None, "tree=2&host=s177-49");
    assert!(page.len() < 200_000 && page.contains("10.0 Mbit/s"), "{page}");
    assert!(!page.contains("Tree 2") && !page.contains("behind"), "{page}");
    let first_row = page.split("<tr>").nth(2).unwrap();
    assert!(["s177-49</a><td>", "s177-16</a> 8.0", "s0-0</a> 2.0"].iter().all(|part| first_row.contains(part)));
}

#[test]
fn names_stay_text() {
    let name = "\"><x>&\u{202e}";
    let mut status = group(20, 6, 2, name);
    let before = Sight::default().after(Ok(status.clone()));
    status.clusters[0].leader = format!("{name}0-2");
    let sight = before.after(Ok(status)).after(Err(treecast::Error::Failed(name.into())));
    for query in ["", "host=%22%3E%3Cx%3E", "stream=%22%3E%3Cx%3E&host=%22%3E%3Cx%3Enobody"] {
        let page = page(name, &sight, None, query);
        assert!(!page.contains("<x") && !page.contains('\u{202e}'), "{page}");
        assert!(page.contains(r"took over from &quot;&gt;&lt;x&gt;&amp;\u{202e}0-1"), "{page}");
    }
}

/// The page after these statuses, each with its second. The node is the source, and has these flows.
fn page_after(statuses: impl IntoIterator<Item = (u64, GroupStatus)>, flows: &[FlowVitals]) -> String {
    let (mut sight, start) = (Sight::default(), Instant::now());
    for (second, status) in statuses {
        sight = sight.after(Ok(status));
        sight.history.record(start + Duration::from_secs(second), &sight.status, "s0-0", flows);
    }
    page("s0-0", &sight, None, "")
}

/// Six hosts, on two trees that carry 12 Mbit/s together.
fn stream_at(announced_mbps: f64, mbps_of_each_tree: f64, lag_blocks: u64) -> GroupStatus {
    let mut status = group(3, 2, 2, "s");
    let stream = &mut status.streams[0];
    stream.rate_mbps = announced_mbps;
    for edge in stream.trees.iter_mut().flat_map(|tree| &mut tree.edges) {
        (edge.mbps, edge.lag_blocks) = (mbps_of_each_tree, lag_blocks);
    }
    status
}

#[test]
fn red_is_only_for_a_stream_that_does_not_fit() {
    for (announced, each, lag, is_red) in [
        (0.12, 0.06, 0, false),
        (100.0, 1.0, 0, false),
        (16.0, 5.0, 40, true),
        (16.0, 8.0, 0, false),
        (16.0, 6.0, 0, true),
    ] {
        let page = page_after([(0, stream_at(announced, each, lag))], &[]);
        assert_eq!((page.contains("Bottleneck"), page.contains(r#""narrow""#)), (is_red, is_red), "{page}");
        assert_eq!(page.contains("room for 12.0 Mbit/s"), !is_red);
    }
}

#[test]
fn the_measured_rate_is_told_from_the_announced_one_and_drawn_for_five_minutes() {
    // The first is too old to draw, and nobody looked for a while before the last two.
    let statuses = [(0, 50.0), (100, 2.0), (390, 1.0), (399, 0.5)];
    let page = page_after(statuses.map(|(second, each)| (second, stream_at(9.0, each, 0))), &[]);
    assert!(page.contains("<b>1.0 Mbit/s</b> measured") && page.contains("announced as 9.0 Mbit/s"), "{page}");
    assert!(page.contains(r#"d="M600 42h0L582 28M2 0h0""#) && page.contains(">4.0 Mbit/s</text>"), "{page}");
}

#[test]
fn a_file_shows_how_far_it_has_got() {
    let file = |lag_blocks| {
        let mut status = stream_at(0.0, 8.0, lag_blocks);
        (status.streams[0].live, status.streams[0].finished) = (false, true);
        status
    };
    let mut held = FlowVitals::default();
    (held.stream, held.listed_chunks) = ("stv".into(), 1000);
    let at_the_source = page_after([(0, file(400)), (1, file(100))], &[held]);
    assert!(at_the_source.contains("</progress> 90% delivered") && !at_the_source.contains("Bottleneck"));
    assert!(page_after([(0, file(400)), (1, file(100))], &[]).contains("at least 75% delivered"));
    assert!(page_after([(0, file(0))], &[]).contains("</progress> 100% delivered</p>"));
}
