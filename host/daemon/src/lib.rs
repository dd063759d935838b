//! The mullion command.
