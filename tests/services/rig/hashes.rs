//! Reading Redis.

use std::collections::BTreeMap;

use redis::{Client, Commands, Connection, FromRedisValue};

pub type Hash = BTreeMap<String, String>;

/// A Redis server. Each call connects afresh, so that it outlives a restart.
pub struct Hashes {
    pub url: String,
}

impl Hashes {
    pub fn shared() -> Self {
        Self { url: super::shared("REDIS_URL") }
    }

    pub fn call<T: FromRedisValue>(&self, words: &[&str]) -> T {
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connect()).unwrap()
    }

    pub fn get(&self, key: &str) -> Hash {
        self.call(&["HGETALL", key])
    }

    /// All hashes whose keys start with `prefix`, by the rest of their keys.
    pub fn all(&self, prefix: &str) -> BTreeMap<String, Hash> {
        let mut connection = self.connect();
        let keys: Vec<String> = connection.keys(format!("{prefix}*")).unwrap();
        let mut pipeline = redis::pipe();
        keys.iter().fold(&mut pipeline, |pipeline, key| pipeline.hgetall(key));
        let hashes: Vec<Hash> =
            if keys.is_empty() { Vec::new() } else { pipeline.query(&mut connection).unwrap() };
        keys.iter().map(|key| key[prefix.len()..].to_owned()).zip(hashes).collect()
    }

    fn connect(&self) -> Connection {
        Client::open(self.url.as_str()).unwrap().get_connection().unwrap()
    }
}
