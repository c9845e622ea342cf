//! MySQL's JSON values.

pub(in crate::sql) type Json = serde_json::Value;
