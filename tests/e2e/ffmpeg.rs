//! A real encoder's stream.

use std::{fs, process::Command};

use crate::{
    harness::{Group, wait_until},
    udp::free_address,
};

#[test]
#[ignore = "needs ffmpeg"]
fn ten_seconds_of_mpeg_ts_come_out_identical_at_eight_receivers() {
    let hosts = ["a0", "a1", "a2", "b0", "b1", "b2", "c0", "c1", "c2"];
    let (group, address) = (Group::of(&hosts), free_address());
    let _receivers = group.receive("tv", &hosts[1..]);
    let _sender = group.run("a0", &["send", "tv", &format!("udp://{address}")]);
    group.parents("a0", 0, 8);

    let outputs = format!("[f=mpegts]sent.ts|[f=mpegts]udp://{address}?pkt_size=1316");
    let mut encoder = Command::new("ffmpeg");
    encoder.args("-v error -nostdin -re -f lavfi -i testsrc=d=10:s=320x240 -c:v mpeg2video -map 0 -f tee".split(' '));
    assert!(encoder.arg(outputs).current_dir(group.path("")).status().unwrap().success());

    let sent = fs::read(group.path("sent.ts")).unwrap();
    wait_until("every receiver to have it all", || {
        hosts[1..].iter().all(|host| group.holds(&format!("{host}.out"), &sent))
    });
    let mut probe = Command::new("ffprobe");
    probe.args("-v error -count_frames -show_entries stream=nb_read_frames -of default=nw=1:nk=1".split(' '));
    let frames = String::from_utf8(probe.arg(group.path("c2.out")).output().unwrap().stdout).unwrap();
    assert_eq!(frames.lines().next(), Some("250"));
}
