//! Network coordinates: points whose distances approximate round trips, in milliseconds.

/// More dimensions than this gain little on Internet round trips.
pub const DIMENSIONS: usize = 5;

/// A place in coordinate space.
pub type Point = [f32; DIMENSIONS];

/// A point from the wire, where it may have any length and any values.
pub fn from_wire(values: &[f32]) -> Point {
    std::array::from_fn(|axis| values.get(axis).copied().filter(|value| value.abs() < 1e6).unwrap_or(0.0))
}

/// The predicted round trip.
pub fn distance(a: &Point, b: &Point) -> f32 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum::<f32>().sqrt()
}

/// The point that best keeps the given round trips to fixed anchors.
pub fn fit(anchors: &[(Point, f32)], salt: u64) -> Point {
    let Some((nearest, _)) = anchors.iter().min_by(|a, b| a.1.total_cmp(&b.1)) else { return Point::default() };
    let mut point = nudged(*nearest, salt);
    for step in steps(24) {
        for (anchor, rtt) in anchors {
            pull(&mut point, anchor, *rtt, step);
        }
    }
    point
}

/// Places `hosts` points from the round trips between some of them, by relaxing springs as Vivaldi does.
pub fn embed(hosts: usize, rtts: &[(usize, usize, f32)]) -> Vec<Point> {
    let mut points: Vec<_> = (0..hosts).map(|host| nudged(Point::default(), host as u64)).collect();
    for step in steps(16) {
        for &(a, b, rtt) in rtts {
            let (at_a, at_b) = (points[a], points[b]);
            pull(&mut points[a], &at_b, rtt, step / 2.0);
            pull(&mut points[b], &at_a, rtt, step / 2.0);
        }
    }
    points
}

fn steps(count: u8) -> impl Iterator<Item = f32> {
    (0..count).map(move |round| 1.0 - f32::from(round) / f32::from(count))
}

/// Equal points have no direction to part in.
fn nudged(point: Point, salt: u64) -> Point {
    std::array::from_fn(|axis| point[axis] + (treecast_proto::mix(salt, axis as u64) % 2001) as f32 / 1e4 - 0.1)
}

fn pull(point: &mut Point, anchor: &Point, rtt: f32, step: f32) {
    let apart = distance(point, anchor).max(1e-3);
    for (value, anchor) in point.iter_mut().zip(anchor) {
        *value += (*value - anchor) / apart * (rtt - apart) * step;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_round_trip_is_predicted_from_the_others() {
        // Hosts along a line, 10 ms apart.
        let pairs = (0..8usize).flat_map(|a| (0..a).map(move |b| (a, b, 10.0 * (a - b) as f32)));
        let points = embed(8, &pairs.filter(|&(a, b, _)| (a, b) != (7, 0)).collect::<Vec<_>>());
        assert!((distance(&points[7], &points[0]) - 70.0).abs() < 7.0);
        let anchors = [0, 3, 7].map(|host| (points[host], 10.0 * (5.0 - host as f32).abs()));
        assert!(distance(&fit(&anchors, 1), &points[5]) < 10.0);
    }
}
