//! The derives and the attribute of mullion-sdk.
