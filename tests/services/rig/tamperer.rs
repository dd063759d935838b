//! A proxy before the shared broker that changes the records in its answers to fetches.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use super::Cluster;

const FETCH: [u8; 2] = 1_i16.to_be_bytes();
/// Where the records' length is in the answer for one partition with no aborted transactions, from version 13 on.
const RECORDS_AT: usize = 68;

/// Is given how long the fetch may wait, and the record batches that it brings.
pub type Edit = fn(Duration, &mut Vec<u8>);

/// For topics of one partition. It listens until the tests end.
pub struct Tamperer {
    pub address: String,
}

impl Tamperer {
    pub fn new(edit: Edit) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                thread::spawn(move || {
                    _ = relay(&client, edit);
                    client.shutdown(Shutdown::Both)
                });
            }
        });
        Self { address }
    }
}

/// Serves one request at a time, as a broker does.
fn relay(client: &TcpStream, edit: Edit) -> io::Result<()> {
    let broker = &TcpStream::connect(Cluster::shared().brokers)?;
    // Answers that name the broker must lead back here.
    let named = |port: u16| [&b"127.0.0.1"[..], &i32::from(port).to_be_bytes()].concat();
    let (theirs, ours) = (named(broker.peer_addr()?.port()), named(client.local_addr()?.port()));
    loop {
        let request = receive(client)?;
        send(broker, &request)?;
        let mut answer = receive(broker)?;
        if request[..2] == FETCH {
            edit_fetch(&request, &mut answer, edit);
        } else if let Some(at) = answer.windows(theirs.len()).position(|bytes| bytes == theirs) {
            answer[at..at + ours.len()].copy_from_slice(&ours);
        }
        send(client, &answer)?;
    }
}

fn edit_fetch(request: &[u8], answer: &mut Vec<u8>, edit: Edit) {
    let short = |at: usize| usize::from(u16::from_be_bytes([request[at], request[at + 1]]));
    assert!(short(2) >= 15, "the wait comes first in a fetch only from version 15 on");
    let body = 10 + short(8) + 1;
    let wait = u32::from_be_bytes(request[body..body + 4].try_into().unwrap());

    // The length is one too high, in groups of seven bits.
    let Some(rest) = answer.get(RECORDS_AT..) else { return };
    let digits = &rest[..=rest.iter().position(|byte| byte & 0x80 == 0).unwrap()];
    let length =
        digits.iter().rfold(0, |length, byte| length << 7 | usize::from(byte & 0x7f)).saturating_sub(1);
    let (records, tags) = rest[digits.len()..].split_at(length);
    let (mut records, tags) = (records.to_vec(), tags.to_vec());
    edit(Duration::from_millis(wait.into()), &mut records);

    answer.truncate(RECORDS_AT);
    let mut length = records.len() + 1;
    while length >= 0x80 {
        answer.push(length as u8 | 0x80);
        length >>= 7;
    }
    answer.push(length as u8);
    answer.extend(records.into_iter().chain(tags));
}

fn receive(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let mut frame = vec![0; u32::from_be_bytes(length) as usize];
    stream.read_exact(&mut frame).map(|()| frame)
}

fn send(mut stream: &TcpStream, frame: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(frame.len() as u32).to_be_bytes(), frame].concat())
}
