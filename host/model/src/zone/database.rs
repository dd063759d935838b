//! Finds a zone's rules by name.
//!
//! Names come from records. They are only ever looked up in a fixed list, so none reaches the file system
//! and none can grow the cache.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once, OnceLock};
use std::{env, fs, iter};

use chrono_tz::{IANA_TZDB_VERSION, TZ_VARIANTS};

use super::{Rules, Zone};
use crate::Diagnostic;

/// Longer than any zone's name.
const MAX_NAME_CHARS: usize = 48;
/// A link may lead to another link.
const MAX_LINKS: usize = 8;

pub(super) struct Database {
    /// The folder and release of the system's rules, where they are newer than the built-in ones.
    system: Option<(PathBuf, String)>,
    zones: BTreeMap<String, OnceLock<Option<Zone>>>,
    /// The zone that each of the system's other names stands for.
    links: BTreeMap<String, String>,
    warned: Once,
}

impl Database {
    pub(super) fn of_system() -> Self {
        let folder = env::var_os("TZDIR").filter(|folder| !folder.is_empty());
        Self::open(folder.as_ref().map_or(Path::new("/usr/share/zoneinfo"), Path::new))
    }

    pub(super) fn open(folder: &Path) -> Self {
        let read = |file| fs::read_to_string(folder.join(file)).unwrap_or_default();
        let source = read("tzdata.zi");
        let version = match source.lines().next().and_then(|line| line.strip_prefix("# version ")) {
            Some(version) => version.trim().to_owned(),
            None => read("+VERSION").trim().to_owned(),
        };
        let newer = release(&version) > release(IANA_TZDB_VERSION);
        let lines = || source.lines().filter(|_| newer);
        let links: BTreeMap<_, _> = lines().filter_map(link).collect();
        let added = lines().filter_map(zone_name).chain(links.keys().map(String::as_str));
        let names = TZ_VARIANTS.iter().map(|zone| zone.name()).chain(added);
        let zones = names.map(|name| (name.to_owned(), OnceLock::new())).collect();
        Self { system: newer.then(|| (folder.to_owned(), version)), zones, links, warned: Once::new() }
    }

    pub(super) fn version(&self) -> String {
        match &self.system {
            Some((folder, version)) => format!("{version} ({})", folder.display()),
            None => format!("{IANA_TZDB_VERSION} (built in)"),
        }
    }

    pub(super) fn zone(&self, name: &str) -> Result<Zone, Diagnostic> {
        let zone = self.zones.get(name).and_then(|slot| slot.get_or_init(|| self.load(name)).clone());
        zone.ok_or_else(|| self.unknown(name))
    }

    /// A file that is missing or damaged leaves the built-in rules in force.
    fn load(&self, name: &str) -> Option<Zone> {
        // Debian and Ubuntu ship the files of old names, such as `Canada/Pacific`, in a package of their own.
        let names = iter::successors(Some(name), |name| self.links.get(*name).map(String::as_str));
        let rules =
            names.take(MAX_LINKS).find_map(|name| self.of_file(name)).or_else(|| self.built_in(name))?;
        Some(Zone(Arc::new(rules)))
    }

    fn of_file(&self, name: &str) -> Option<Rules> {
        let (folder, _) = self.system.as_ref()?;
        tz::TimeZone::from_tz_data(&fs::read(folder.join(name)).ok()?).ok().map(Rules::System)
    }

    fn built_in(&self, name: &str) -> Option<Rules> {
        let zone = name.parse().ok()?;
        let is_fixed = name.starts_with("Etc/") || matches!(name, "UTC" | "GMT");
        if !is_fixed {
            self.warned.call_once(|| {
                tracing::warn!(
                    "the system has no newer rules for the time zone {name}, so the built-in ones of \
                     {IANA_TZDB_VERSION} are in use, and some zones' laws have changed since; install or upgrade \
                     `tzdata`, or set TZDIR"
                );
            });
        }
        Some(Rules::BuiltIn(zone))
    }

    fn unknown(&self, name: &str) -> Diagnostic {
        let name: String = name.chars().take(MAX_NAME_CHARS).collect();
        let help = match self.nearest(&name) {
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None => "use an IANA name, such as `Europe/Paris` or `UTC`".to_owned(),
        };
        Diagnostic::new(format!("unknown time zone {name:?}")).help(help)
    }

    /// A name with no area is compared with the zones' cities.
    fn nearest(&self, wrong: &str) -> Option<&str> {
        let (typed, allowed) = (wrong.to_lowercase(), wrong.len() / 4);
        let distance = |name: &str| {
            let part = if typed.contains('/') { name } else { name.rsplit('/').next()? };
            let near = part.len().abs_diff(typed.len()) <= allowed;
            near.then(|| strsim::osa_distance(&typed, &part.to_lowercase())).filter(|&edits| edits <= allowed)
        };
        let others = self.zones.keys().filter(|name| *name != wrong);
        let (_, _, name) = others.filter_map(|name| Some((distance(name)?, name.len(), name))).min()?;
        Some(name)
    }
}

/// Orders releases such as `2025b`. Anything else is older than all of them.
fn release(version: &str) -> Option<(u32, &str)> {
    let (year, letters) = version.split_at_checked(4)?;
    Some((year.parse().ok()?, letters))
}

/// The zone that a line of `tzdata.zi` defines.
fn zone_name(line: &str) -> Option<&str> {
    line.strip_prefix("Z ")?.split(' ').next()
}

/// The link that a line of `tzdata.zi` defines, and its target.
fn link(line: &str) -> Option<(String, String)> {
    let (target, name) = line.strip_prefix("L ")?.split_once(' ')?;
    Some((name.into(), target.into()))
}
