//! Translates addresses. A scenario calls a node `a:8086`, and real nodes know it by the loopback address
//! of its proxy. Nodes pass addresses on to each other, so all of them must know a node by the same
//! address.

use std::collections::BTreeMap;

use toml::Value;

#[derive(Default)]
pub(super) struct Addresses {
    real: BTreeMap<String, String>,
    written: BTreeMap<String, String>,
}

impl Addresses {
    pub fn add(&mut self, written: String, port: u16) {
        let real = format!("127.0.0.1:{port}");
        self.written.insert(real.clone(), written.clone());
        self.real.insert(written, real);
    }

    pub fn to_nodes(&self, text: &str) -> String {
        swap(text, &self.real)
    }

    pub fn to_scenario(&self, text: &str) -> String {
        swap(text, &self.written)
    }

    /// Does [`Addresses::to_nodes`] to every string in a config.
    pub fn localise(&self, value: &mut Value) {
        match value {
            Value::Table(table) => table.iter_mut().for_each(|(_, value)| self.localise(value)),
            Value::Array(values) => values.iter_mut().for_each(|value| self.localise(value)),
            Value::String(text) => *text = self.to_nodes(text),
            _ => {}
        }
    }
}

fn swap(text: &str, others: &BTreeMap<String, String>) -> String {
    let ends_word = |letter: char| !letter.is_alphanumeric() && !"._-:".contains(letter);
    let mut swapped = String::with_capacity(text.len());
    for word in text.split_inclusive(ends_word) {
        let address = word.trim_end_matches(|letter: char| !letter.is_alphanumeric());
        swapped += others.get(address).map_or(address, String::as_str);
        swapped += &word[address.len()..];
    }
    swapped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_addresses_are_swapped() {
        let mut addresses = Addresses::default();
        addresses.add("a:8086".to_owned(), 7);
        let written = "é @a:8086,beta:8086 'a:80861' http://a:8086/x at a:8086: a:8086.";
        let real =
            "é @127.0.0.1:7,beta:8086 'a:80861' http://127.0.0.1:7/x at 127.0.0.1:7: 127.0.0.1:7.";
        assert_eq!(addresses.to_nodes(written), real);
        assert_eq!(addresses.to_scenario(real), written);
    }
}
