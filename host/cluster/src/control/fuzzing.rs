//! The way in for fuzzing.

use mullion_engine::Lineup;

use super::ledger::Ledger;
use super::post::Inbox;

/// Takes records as those of the control topic, and as those of the messages topic.
pub fn read_control(records: &[(&[u8], Option<&[u8]>)]) {
    let (mut ledger, mut inbox) = (Ledger::default(), Inbox::default());
    for &(key, value) in records {
        let key = String::from_utf8_lossy(key);
        inbox.receive(&key, value.unwrap_or_default().into());
        ledger.apply((key.into(), value.map(Vec::from)));
    }
    _ = ledger.standing(&Lineup::default());
    _ = ledger.latest().map(|claim| ledger.garbage(claim));
}
