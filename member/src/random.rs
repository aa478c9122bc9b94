//! A member's one source of chance. Its seed decides all that the member draws, so a simulation can be repeated.

use rand::Rng;
use treecast_proto::id::ClusterId;

pub type Random = rand_pcg::Pcg64Mcg;

/// Never zero, which the wire uses for "none".
pub fn draw_id(random: &mut Random) -> u64 {
    random.random_range(1..u64::MAX)
}

pub fn draw_cluster_id(random: &mut Random) -> ClusterId {
    ClusterId::from_wire(draw_id(random)).expect("a drawn identifier is not zero")
}
