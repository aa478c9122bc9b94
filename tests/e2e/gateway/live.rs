//! Live streams by URL.

use super::{origin::Origin, start};
use crate::harness::wait_for;

const PACKET: usize = 188;
/// A program whose H.264 video has the PID 256.
const PAT: &[u8] = b"\x47\x40\x00\x10\x00\x00\xb0\x0d\x00\x01\xc1\x00\x00\x00\x01\xf0\x00\x2a\xb1\x04\xb2";
const PMT: &[u8] =
    b"\x47\x50\x00\x10\x00\x02\xb0\x12\x00\x01\xc1\x00\x00\xe1\x00\xf0\x00\x1b\xe1\x00\xf0\x00\x15\xbd\x4d\x56";

fn packet(start: &[u8]) -> Vec<u8> {
    let mut packet = start.to_vec();
    packet.resize(PACKET, 0xff);
    packet
}

fn tables() -> Vec<u8> {
    [packet(PAT), packet(PMT)].concat()
}

/// One second of video, which starts with a keyframe.
fn second(number: u64, packets: usize) -> Vec<u8> {
    let ticks = number * 90_000;
    let time = [0x21, ticks >> 22, ticks >> 14 | 1, ticks >> 7, ticks << 1 | 1].map(|part| part as u8);
    let keyframe = packet(&[b"\x47\x41\x00\x10\0\0\x01\xe0\0\0\x80\x80\x05", &time[..], b"\0\0\x01\x65"].concat());
    [keyframe, packet(b"\x47\x01\x00\x10").repeat(packets - 1)].concat()
}

#[test]
fn a_viewer_that_never_reads_holds_up_neither_another_nor_the_sender() {
    let (group, [_, gateway]) = start(["a0", "a1"], &Origin::of_file(b""));
    let mut sender = group.run("a0", &["send", "tv", "-", "--live"]);
    let first = [tables(), second(0, 10)].concat();
    sender.write(&first);
    let (_stalled, mut viewer) = (gateway.get("/live/tv.ts"), gateway.get("/live/tv.ts"));
    let mut sent = first;
    for number in 1..100 {
        sent.extend(second(number, 1000));
        sender.write(&sent[sent.len() - 1000 * PACKET..]);
        viewer.read_to(sent.len()).unwrap();
    }
    let late = gateway.get("/live/tv.ts");
    sender.close_input();
    sender.succeeds();
    viewer.is(200, sent);
    late.is(200, [tables(), second(99, 1000)].concat());
}

#[test]
fn a_playlist_lists_segments_that_start_at_keyframes() {
    let (group, [_, gateway]) = start(["a0", "a1"], &Origin::of_file(b""));
    let mut sender = group.run("a0", &["send", "my tv", "-", "--live"]);
    sender.write(&[tables(), second(0, 10)].concat());
    let asked = gateway.send("GET", "/live/my%20tv.m3u8", &[]);
    gateway.get("/live/my%20tv.ts").read_to(1).unwrap();
    (1..5).for_each(|number| sender.write(&second(number, 10)));
    assert!(asked.reply().text().contains("#EXT-X-TARGETDURATION:2\n"));
    sender.close_input();
    let has_ended = |text: &String| text.ends_with("#EXT-X-ENDLIST\n");
    let playlist = wait_for("the end", || Some(gateway.get("/live/my%20tv.m3u8").text()).filter(has_ended));
    assert_eq!(playlist.matches("#EXTINF:2.000,").count(), 2, "{playlist}");
    let segments: Vec<_> = playlist.lines().filter_map(|line| line.strip_prefix("./")).collect();
    gateway.get(&format!("/live/{}", segments[1])).is(200, [tables(), second(2, 10), second(3, 10)].concat());
    assert_eq!(["/live/other.ts", "/live/my%20tv.ts?segment=1"].map(|path| gateway.get(path).status), [404, 404]);
}
