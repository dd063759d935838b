//! Formats, files and pipes, through the interface that the daemon uses.

#[cfg(test)]
mod avro;
#[cfg(test)]
mod csv;
#[cfg(test)]
mod explode;
#[cfg(test)]
mod files;
#[cfg(test)]
mod folder;
#[cfg(test)]
mod json;
#[cfg(test)]
mod paths;
#[cfg(test)]
mod pipes;
#[cfg(test)]
mod reconfigure;
#[cfg(test)]
mod sink;
#[cfg(test)]
mod times;
#[cfg(test)]
mod values;
