//! What a registrar knows: who has each object, and who fetches it. It is only a hint, and is kept in memory.

use std::time::{Duration, Instant};

use hashlink::LruCache;
use treecast_proto::{Contact, GenerationReply, GenerationRequest, LocateReply, LocateRequest, locate_request::Intent};

use super::key::Key;
use crate::tuning::{LONGEST_GENERATION, MAX_LISTED_HOLDERS, MAX_REGISTERED_OBJECTS};

pub struct Register {
    listings: LruCache<Key, LocateReply>,
    /// Each topic's generation, and when that ends.
    generations: LruCache<Key, (u64, Instant)>,
}

impl Default for Register {
    fn default() -> Self {
        Self { listings: LruCache::new(MAX_REGISTERED_OBJECTS), generations: LruCache::new(MAX_REGISTERED_OBJECTS) }
    }
}

impl Register {
    /// `None` if the request is malformed.
    pub fn locate(&mut self, request: &LocateRequest) -> Option<LocateReply> {
        let (key, caller) = (Key::from_wire(&request.key)?, request.caller?);
        let mut listing = self.listings.remove(&key).unwrap_or_default();
        listing.holders.retain(|holder| holder.id != caller.id && !request.failed_holders.contains(&holder.id));
        listing.fetcher.take_if(|fetcher| request.failed_fetchers.contains(&fetcher.id));
        match request.intent() {
            Intent::Look => {}
            Intent::Claim => _ = listing.fetcher.get_or_insert(caller),
            Intent::Hold => add_holder(&mut listing.holders, caller),
        }
        self.listings.insert(key, listing.clone());
        Some(listing)
    }

    /// `None` if the request is malformed.
    pub fn generation(&mut self, now: Instant, request: &GenerationRequest) -> Option<GenerationReply> {
        let topic = Key::from_wire(&request.topic)?;
        let lasts = |&(generation, end): &(u64, Instant)| now < end && generation != request.ends;
        let lifetime = Duration::from_millis(request.lifetime_ms).min(LONGEST_GENERATION);
        let current = self.generations.remove(&topic).filter(lasts);
        let (generation, end) = current.unwrap_or_else(|| (crate::random_id(), now + lifetime));
        self.generations.insert(topic, (generation, end));
        Some(GenerationReply { generation, remaining_ms: (end - now).as_millis() as u64 })
    }
}

/// The first holders stay first, so that hosts which ask at about the same time are sent to the same one.
fn add_holder(holders: &mut Vec<Contact>, holder: Contact) {
    if holders.len() >= MAX_LISTED_HOLDERS {
        holders.remove(MAX_LISTED_HOLDERS / 2);
    }
    holders.push(holder);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(caller: u64, intent: Intent) -> LocateRequest {
        let caller = Some(Contact { id: caller, ..Contact::default() });
        LocateRequest { key: Key::of([]).to_wire(), caller, intent: intent.into(), ..LocateRequest::default() }
    }

    #[test]
    fn the_first_to_report_a_fetcher_as_failed_takes_its_place() {
        let mut register = Register::default();
        let mut fetcher = |caller, failed_fetchers| {
            register.locate(&LocateRequest { failed_fetchers, ..request(caller, Intent::Claim) })?.fetcher
        };
        let named = [fetcher(1, vec![]), fetcher(2, vec![]), fetcher(3, vec![1]), fetcher(2, vec![1])];
        assert_eq!(named.map(|host| host.unwrap().id), [1, 1, 3, 3]);
    }

    #[test]
    fn a_holder_that_asks_for_the_object_no_longer_has_it() {
        let mut register = Register::default();
        register.locate(&request(1, Intent::Hold));
        assert_eq!(register.locate(&request(2, Intent::Look)).unwrap().holders.len(), 1);
        assert_eq!(register.locate(&request(1, Intent::Look)).unwrap().holders.len(), 0);
    }

    #[test]
    fn a_generation_lasts_until_its_time_is_up_or_it_is_ended() {
        let (mut register, start) = (Register::default(), Instant::now());
        let mut at = |ms, lifetime_ms, ends| {
            let request = GenerationRequest { topic: Key::of([]).to_wire(), lifetime_ms, ends };
            register.generation(start + Duration::from_millis(ms), &request).unwrap().generation
        };
        let first = at(0, 100, 0);
        assert_eq!(at(99, 100, 0), first);
        let second = at(100, 100, 0);
        assert_ne!(second, first);
        assert_eq!(at(101, 0, first), second);
        at(102, 0, second);
        assert_ne!(at(102, 100, 0), second);
    }
}
