//! Marks where a late joiner may start: in an MPEG transport stream at a video keyframe, in anything else anywhere.
//!
//! The stream's bytes are never changed. An entry carries the latest PAT and PMTs beside them.

use std::collections::BTreeMap;

use bytes::Bytes;
use treecast_proto::Block;

use crate::datagrams::push_datagram;

const PACKET: usize = 188;
const SYNC: u8 = 0x47;
const PAT_PID: u16 = 0;
const MAX_PROGRAMS: usize = 32;
/// A section has 1,024 bytes at most.
const MAX_SECTION_PACKETS: usize = 7;
const RTP_HEADER: usize = 12;
/// With no keyframe in this many PATs, about ten seconds, the video is scrambled or refreshes gradually.
const PATS_WITHOUT_KEYFRAME: u32 = 100;

/// Follows one stream, and finds its entries.
#[derive(Default)]
pub struct Marker {
    /// The PAT and the PMTs that it lists, by PID.
    tables: BTreeMap<u16, Table>,
    /// The PID and the stream type of the video.
    video: Option<(u16, u8)>,
    pats_since_entry: u32,
    /// The start of a packet whose end has not been read.
    partial: Bytes,
}

#[derive(Default)]
struct Table {
    /// The packets of the last whole section.
    whole: Vec<u8>,
    /// Those of the section under way, and its bytes.
    packets: Vec<u8>,
    section: Vec<u8>,
}

impl Marker {
    /// Cuts bytes from a pipe into blocks, so that each keyframe starts one.
    pub fn cut(&mut self, data: Bytes) -> Vec<Block> {
        let mut data = if self.partial.is_empty() { data } else { [&self.partial[..], &data].concat().into() };
        let anywhere = !self.is_transport_stream();
        let (entries, scanned) = self.scan(&data);
        let hold = self.is_transport_stream() && data.get(scanned) == Some(&SYNC);
        self.partial = if hold { data.split_off(scanned) } else { Bytes::new() };
        let mut blocks = Vec::new();
        for (at, tables) in entries.into_iter().rev() {
            blocks.push(Block { data: data.split_off(at), entry: true, tables: tables.into(), ..Block::default() });
        }
        if !data.is_empty() {
            blocks.push(Block { data, entry: anywhere && !self.is_transport_stream(), ..Block::default() });
        }
        blocks.reverse();
        blocks
    }

    /// What [`Self::cut`] still holds at the end of the input.
    pub fn rest(self) -> Option<Block> {
        (!self.partial.is_empty()).then(|| Block { data: self.partial, ..Block::default() })
    }

    /// Makes a block of one datagram, bare or RTP.
    pub fn frame(&mut self, datagram: &[u8]) -> Block {
        let (mut data, mut tables) = (Vec::new(), Vec::new());
        push_datagram(&mut data, datagram);
        let rtp = rtp_payload(datagram);
        if let Some((_, packets)) = self.scan(rtp.unwrap_or(datagram)).0.first() {
            let parts = packets.chunks(7 * PACKET);
            for (back, part) in (1..=parts.len() as u16).rev().zip(parts) {
                let mut header = Vec::new();
                if rtp.is_some() {
                    // The tables pass for the datagrams just before this one.
                    let number = u16::from_be_bytes([datagram[2], datagram[3]]).wrapping_sub(back).to_be_bytes();
                    header = [&[0x80, datagram[1] & 0x7f], &number, &datagram[4..RTP_HEADER]].concat();
                }
                push_datagram(&mut tables, &[&header, part].concat());
            }
        }
        let entry = !tables.is_empty() || !self.is_transport_stream();
        Block { data: data.into(), entry, tables: tables.into(), ..Block::default() }
    }

    fn is_transport_stream(&self) -> bool {
        self.tables.iter().any(|(&pid, table)| pid != PAT_PID && !table.whole.is_empty())
    }

    /// Gives the offset and the tables of each entry, and how far whole packets reach.
    fn scan(&mut self, data: &[u8]) -> (Vec<(usize, Vec<u8>)>, usize) {
        let (mut entries, mut at) = (Vec::new(), 0);
        while at + PACKET <= data.len() {
            if data[at] != SYNC || data.get(at + PACKET).is_some_and(|&next| next != SYNC) {
                at += 1 + data[at + 1..].iter().take_while(|&&byte| byte != SYNC).count();
                continue;
            }
            if self.is_entry(&data[at..at + PACKET]) == Some(true) && self.is_transport_stream() {
                self.pats_since_entry = 0;
                entries.push((at, self.tables.values().flat_map(|table| &table.whole).copied().collect()));
            }
            at += PACKET;
        }
        (entries, at)
    }

    fn is_entry(&mut self, packet: &[u8]) -> Option<bool> {
        let (pid, starts) = (pid_at(packet, 1)?, packet[1] & 0x40 != 0);
        let adaptation = if packet[3] & 0x20 != 0 { 1 + usize::from(packet[4]) } else { 0 };
        let payload = packet.get(4 + adaptation..).filter(|_| packet[3] & 0x10 != 0)?;
        if let Some((_, kind)) = self.video.filter(|&(video, _)| video == pid) {
            let random_access = adaptation > 1 && packet[5] & 0x40 != 0;
            return Some(starts && (random_access || starts_keyframe(kind, payload)?));
        }
        let table = if pid == PAT_PID { self.tables.entry(pid).or_default() } else { self.tables.get_mut(&pid)? };
        let section = table.add(packet, payload, starts, if pid == PAT_PID { 0 } else { 2 })?;
        if pid != PAT_PID {
            self.read_pmt(&section);
            return Some(false);
        }
        let programs = section.chunks_exact(4).filter(|program| program[..2] != [0, 0]).take(MAX_PROGRAMS);
        let listed: Vec<_> = programs.filter_map(|program| pid_at(program, 2)).chain([PAT_PID]).collect();
        if self.tables.keys().any(|pid| !listed.contains(pid)) {
            self.tables.retain(|pid, _| listed.contains(pid));
            self.video = None;
        }
        listed.into_iter().for_each(|pid| _ = self.tables.entry(pid).or_default());
        self.pats_since_entry = self.pats_since_entry.saturating_add(1);
        Some(starts && (self.video.is_none() || self.pats_since_entry > PATS_WITHOUT_KEYFRAME))
    }

    fn read_pmt(&mut self, section: &[u8]) -> Option<()> {
        // Of several programs, the first with video sets the entries.
        let may_choose = self.video.is_none() || self.tables.len() == 2;
        let mut streams = section.get(4 + length_at(section, 2)?..).filter(|_| may_choose)?;
        self.video = None;
        // MPEG-1, MPEG-2, MPEG-4, H.264, H.265 and H.266.
        while ![0x01, 0x02, 0x10, 0x1b, 0x24, 0x33].contains(streams.first()?) {
            streams = streams.get(5 + length_at(streams, 3)?..)?;
        }
        self.video = Some((pid_at(streams, 1)?, streams[0]));
        Some(())
    }
}

impl Table {
    /// Gives a section's body once it is whole and its checksum holds.
    fn add(&mut self, packet: &[u8], mut payload: &[u8], starts: bool, table_id: u8) -> Option<Vec<u8>> {
        if starts {
            payload = payload.get(1 + usize::from(*payload.first()?)..)?;
            self.packets.clear();
            self.section.clear();
        } else if self.packets.is_empty() || self.packets.len() >= MAX_SECTION_PACKETS * PACKET {
            return None;
        }
        self.packets.extend_from_slice(packet);
        self.section.extend_from_slice(payload);
        let section = self.section.get(..3 + length_at(&self.section, 1)?)?;
        let packets = std::mem::take(&mut self.packets);
        let body =
            section.get(8..section.len().checked_sub(4)?).filter(|_| section[0] == table_id && crc(section) == 0)?;
        self.whole = packets;
        Some(body.to_vec())
    }
}

/// For a muxer that does not set the random access flag: looks at the start codes in a frame's first packet.
fn starts_keyframe(stream_type: u8, pes: &[u8]) -> Option<bool> {
    let video = pes.get(9 + usize::from(*pes.get(8)?)..)?;
    Some(video.windows(4).filter(|code| code[..3] == [0, 0, 1]).any(|code| match stream_type {
        0x01 | 0x02 => code[3] == 0xb3,
        0x1b => matches!(code[3] & 0x1f, 5 | 7),
        0x24 => matches!(code[3] >> 1, 16..=21 | 32),
        _ => false,
    }))
}

/// The transport packets in a datagram, if that is RTP.
pub fn rtp_payload(datagram: &[u8]) -> Option<&[u8]> {
    let first = *datagram.first().filter(|&first| first >> 6 == 2)?;
    let rest = datagram.get(RTP_HEADER + 4 * usize::from(first & 0x0f)..)?;
    let extension = if first & 0x10 != 0 { 4 + 4 * usize::from(word_at(rest, 2)?) } else { 0 };
    rest.get(extension..).filter(|payload| payload.first() == Some(&SYNC) && payload.len() % PACKET == 0)
}

fn word_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn pid_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(word_at(bytes, at)? & 0x1fff)
}

fn length_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(usize::from(word_at(bytes, at)? & 0x0fff))
}

/// CRC-32/MPEG-2. It keeps chance from making other data look like a transport stream.
fn crc(bytes: &[u8]) -> u32 {
    bytes.iter().fold(u32::MAX, |crc, &byte| {
        (0..8).fold(crc ^ u32::from(byte) << 24, |crc, _| crc << 1 ^ if crc >> 31 == 1 { 0x04c1_1db7 } else { 0 })
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::datagrams::datagrams;

    fn packet(pid: u16, payload: &[u8]) -> Vec<u8> {
        let mut packet = [&[SYNC, 0x40 | (pid >> 8) as u8, pid as u8, 0x10], payload].concat();
        packet.resize(PACKET, 0xff);
        packet
    }

    fn table(pid: u16, id: u8, body: &[u8]) -> Vec<u8> {
        let section = [&[id, 0xb0, body.len() as u8 + 9, 0, 1, 0xc1, 0, 0], body].concat();
        packet(pid, &[&[0], &section[..], &crc(&section).to_be_bytes()].concat())
    }

    fn tables() -> Vec<u8> {
        let audio_then_video = [0xe1, 0, 0xf0, 0, 0x0f, 0xe1, 1, 0xf0, 0, 0x1b, 0xe1, 0, 0xf0, 0];
        [table(0, 0, &[0, 1, 0xf0, 0]), table(0x1000, 2, &audio_then_video)].concat()
    }

    fn frame(key: bool) -> Vec<u8> {
        packet(0x100, &[0, 0, 1, 0xe0, 0, 0, 0x80, 0, 0, 0, 0, 1, if key { 0x65 } else { 0x41 }])
    }

    #[test]
    fn damaged_tables_never_stop_the_scanner() {
        let pat = packet(0, b"\x00\x00\xb0\x0d\x00\x01\xc1\x00\x00\x00\x01\xf0\x00\x2a\xb1\x04\xb2");
        let pmt = packet(0x1000, b"\x00\x02\xb0\x12\x00\x01\xc1\x00\x00\xe1\x00\xf0\x00\x1b\xe1\x00\xf0\x00");
        let sound = [pat, pmt, packet(0x100, b"\0\0\x01\xe0\0\0\x80\0\0\0\0\x01\x65")].concat().repeat(3);
        for seed in 0..5000 {
            let draw = |salt: u64| treecast_proto::mix(seed, salt) as usize;
            let mut bytes = sound.clone();
            // Lengths and flags are at the front of a packet.
            (0..6).for_each(|edit| bytes[draw(edit) % 9 * PACKET + draw(edit + 10) % 24] = draw(edit + 20) as u8);
            let (mut marker, mut framer, mut passed) = (Marker::default(), Marker::default(), Vec::new());
            for piece in bytes.chunks(1 + draw(30) % 700) {
                passed.extend(marker.cut(Bytes::copy_from_slice(piece)));
                framer.frame(piece);
            }
            passed.extend(marker.rest());
            assert!(passed.iter().flat_map(|block| &block.data).eq(&bytes), "seed {seed}");
        }
    }

    #[test]
    fn a_keyframe_starts_a_block_however_the_pipe_is_read() {
        let stream = [tables(), frame(false), frame(false), frame(true), frame(false), vec![SYNC; 5]].concat();
        for read in 2 * PACKET..stream.len() {
            let mut marker = Marker::default();
            let mut blocks: Vec<_> = stream.chunks(read).flat_map(|data| marker.cut(data.to_vec().into())).collect();
            blocks.extend(marker.rest());
            assert_eq!(blocks.iter().flat_map(|block| block.data.to_vec()).collect::<Vec<_>>(), stream);
            let entries: Vec<_> = blocks.iter().filter(|block| block.entry).collect();
            assert!(matches!(entries[..], [one] if one.data.starts_with(&frame(true)) && one.tables == tables()));
        }
    }

    #[test]
    fn tables_in_rtp_pass_for_the_datagram_before() {
        let rtp = |number: u8, payload: Vec<u8>| [vec![0x80, 33, 0, number, 1, 2, 3, 4, 5, 6, 7, 8], payload].concat();
        let mut marker = Marker::default();
        marker.frame(&rtp(1, tables()));
        assert!(!marker.frame(&rtp(2, frame(false))).entry);
        let block = marker.frame(&rtp(9, frame(true)));
        assert!(block.entry);
        assert_eq!(datagrams(&block.tables).collect::<Vec<_>>(), [rtp(8, tables())]);
    }

    #[test]
    fn other_data_is_never_held_and_can_be_joined_anywhere() {
        let blocks = Marker::default().cut("GET / starts with the sync byte".into());
        assert!(matches!(&blocks[..], [block] if block.entry && block.data.len() == 31));
    }

    #[test]
    fn damaged_streams_pass_through_unchanged() {
        let mut noise = blake3::Hasher::new().finalize_xof();
        for _ in 0..3000 {
            let (mut stream, mut draws) = ([tables(), frame(true), tables(), frame(true)].concat(), [0; 12]);
            noise.fill(&mut draws);
            for draw in draws.chunks(3) {
                stream[usize::from(draw[0] % 6) * PACKET + usize::from(draw[1] % 32)] = draw[2];
            }
            let mut marker = Marker::default();
            assert_eq!(datagrams(&marker.frame(&stream).data).collect::<Vec<_>>(), [&stream]);
            let blocks = marker.cut(stream.clone().into()).into_iter().chain(marker.rest());
            assert_eq!(blocks.flat_map(|block| block.data).collect::<Vec<_>>(), stream);
        }
    }
}
