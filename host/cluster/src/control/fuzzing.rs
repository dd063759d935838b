//! The way in for fuzzing.

use mullion_engine::ClusterDeployment;

use super::messages::Reassembler;
use super::revisions::RevisionLog;

/// Takes records as those of the control topic, and as those of the messages topic.
pub fn read_control(records: &[(&[u8], Option<&[u8]>)]) {
    let (mut log, mut reassembler) = (RevisionLog::default(), Reassembler::default());
    for &(key, value) in records {
        let key = String::from_utf8_lossy(key);
        reassembler.receive(&key, value.unwrap_or_default().into());
        log.apply((key.into(), value.map(Vec::from)));
    }
    _ = log.current(&ClusterDeployment::default());
    _ = log.latest().map(|claim| log.garbage(claim));
}
