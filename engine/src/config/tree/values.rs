//! The kinds of value in the `physrep` section. Each reads from YAML or TOML, and from the words
//! of a directive.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::ops::Deref;
use std::str::FromStr;
use std::time::Duration;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, IntoDeserializer, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::config::forms;

/// The longest duration: ten years, which keeps every sum of times far from overflowing.
const SECONDS_MAX: f64 = 315_360_000.0;

/// A value that a directive sets, or adds to.
pub(super) trait Directive {
    fn read(&mut self, words: &str) -> Result<(), String>;
}

/// A value that holds one item, so that a later directive replaces an earlier one.
pub(super) trait Single: FromStr<Err: fmt::Display> {}

impl Single for String {}
impl Single for NonZeroU32 {}
impl Single for Switch {}
impl Single for Seconds {}
impl Single for Hosts {}
impl Single for NamedHosts {}

fn parse<T: Single>(words: &str) -> Result<T, String> {
    words.parse().map_err(|error: T::Err| error.to_string())
}

impl<T: Single> Directive for T {
    fn read(&mut self, words: &str) -> Result<(), String> {
        parse(words).map(|value| *self = value)
    }
}

impl<T: Single> Directive for Option<T> {
    fn read(&mut self, words: &str) -> Result<(), String> {
        parse(words).map(|value| *self = Some(value))
    }
}

impl<T: Single> Directive for BTreeMap<String, T> {
    fn read(&mut self, words: &str) -> Result<(), String> {
        let (name, value) =
            words.split_once(char::is_whitespace).ok_or("it takes a name and a value")?;
        self.insert(name.to_owned(), parse(value.trim())?);
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(transparent)]
pub(crate) struct Switch(pub bool);

/// A directive with no value switches its key on.
impl FromStr for Switch {
    type Err = String;

    fn from_str(text: &str) -> Result<Switch, String> {
        match &*text.to_ascii_lowercase() {
            "" | "1" | "on" | "true" | "yes" => Ok(Switch(true)),
            "0" | "off" | "false" | "no" => Ok(Switch(false)),
            _ => Err(format!("`{text}` is neither on nor off")),
        }
    }
}

/// A duration, written as a number of seconds that may have a fraction.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seconds(Duration);

impl<'de> Deserialize<'de> for Seconds {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Seconds, D::Error> {
        forms::number::<_, f64>(input)?.try_into().map_err(de::Error::custom)
    }
}

impl Seconds {
    pub(super) const fn new(seconds: u64) -> Seconds {
        Seconds(Duration::from_secs(seconds))
    }

    pub fn get(self) -> Duration {
        self.0
    }
}

impl TryFrom<f64> for Seconds {
    type Error = String;

    fn try_from(seconds: f64) -> Result<Seconds, String> {
        if !(0.0..=SECONDS_MAX).contains(&seconds) {
            return Err(format!("{seconds} is not between 0 and {SECONDS_MAX} seconds"));
        }
        Ok(Seconds(Duration::from_secs_f64(seconds.abs())))
    }
}

impl FromStr for Seconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Seconds, String> {
        text.parse::<f64>().map_err(|_| format!("`{text}` is not a number of seconds"))?.try_into()
    }
}

/// At least one `host:port`, host or name of a group.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Many<String>")]
pub(crate) struct Hosts(pub(super) Vec<String>);

impl FromStr for Hosts {
    type Err = String;

    fn from_str(text: &str) -> Result<Hosts, String> {
        let hosts: Vec<_> = list(text.trim().trim_start_matches('@')).map(str::to_owned).collect();
        if hosts.is_empty() { Err("no host is given".to_owned()) } else { Ok(Hosts(hosts)) }
    }
}

impl TryFrom<Many<String>> for Hosts {
    type Error = String;

    fn try_from(items: Many<String>) -> Result<Hosts, String> {
        items.join(",").parse()
    }
}

fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| letter == ',' || letter.is_whitespace()).filter(|it| !it.is_empty())
}

/// `name @host:port,host:port`, or `name group`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct NamedHosts {
    pub(super) name: String,
    pub(super) hosts: Hosts,
}

impl FromStr for NamedHosts {
    type Err = String;

    fn from_str(text: &str) -> Result<NamedHosts, String> {
        let parts = text.trim().split_once(char::is_whitespace);
        let (name, hosts) = parts
            .ok_or_else(|| format!("write `{text}` as `name @host:port` or as `name group`"))?;
        Ok(NamedHosts { name: name.to_owned(), hosts: hosts.parse()? })
    }
}

impl TryFrom<String> for NamedHosts {
    type Error = String;

    fn try_from(text: String) -> Result<NamedHosts, String> {
        text.parse()
    }
}

/// `database.table`, or `table` in every database. It is kept in lower case, since names ignore ASCII case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct TablePattern {
    pub database: Option<String>,
    pub table: String,
}

impl TablePattern {
    pub fn is_in(&self, database: &str) -> bool {
        self.database.as_ref().is_none_or(|own| own.eq_ignore_ascii_case(database))
    }
}

impl TryFrom<String> for TablePattern {
    type Error = String;

    fn try_from(text: String) -> Result<TablePattern, String> {
        let folded = text.to_ascii_lowercase();
        let (database, table) =
            folded.split_once('.').map_or((None, &*folded), |(left, right)| (Some(left), right));
        if database == Some("") || table.is_empty() {
            return Err(format!("`{text}` is neither `table` nor `database.table`"));
        }
        Ok(TablePattern { database: database.map(str::to_owned), table: table.to_owned() })
    }
}

impl From<TablePattern> for String {
    fn from(pattern: TablePattern) -> String {
        pattern.to_string()
    }
}

impl fmt::Display for TablePattern {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.database {
            Some(database) => write!(formatter, "{database}.{}", self.table),
            None => formatter.write_str(&self.table),
        }
    }
}

/// A list, which may also be written as one line of words. Each directive adds to the list.
#[derive(Clone, Debug)]
pub(crate) struct Many<T>(Vec<T>);

/// What can be in a [`Many`].
pub(crate) trait Item: for<'de> Deserialize<'de> {
    /// The text of each item in a line.
    fn split(line: &str) -> Vec<&str> {
        vec![line]
    }
}

impl Item for String {}
impl Item for NamedHosts {}

impl Item for TablePattern {
    fn split(line: &str) -> Vec<&str> {
        list(line).collect()
    }
}

impl<T: Item> Many<T> {
    fn of_line<E: de::Error>(line: &str) -> Result<Many<T>, E> {
        let items = T::split(line).into_iter().map(|text| T::deserialize(text.into_deserializer()));
        items.collect::<Result<_, _>>().map(Many)
    }
}

impl<T> Default for Many<T> {
    fn default() -> Many<T> {
        Many(Vec::new())
    }
}

impl<T> Deref for Many<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T: Item> Directive for Many<T> {
    fn read(&mut self, words: &str) -> Result<(), String> {
        let Many(items) = Many::of_line::<de::value::Error>(words).map_err(|it| it.to_string())?;
        if items.is_empty() {
            return Err("it takes a value".to_owned());
        }
        self.0.extend(items);
        Ok(())
    }
}

impl<'de, T: Item> Deserialize<'de> for Many<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Many<T>, D::Error> {
        struct OneOrList<T>(PhantomData<T>);

        impl<'de, T: Item> Visitor<'de> for OneOrList<T> {
            type Value = Many<T>;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("a string or a list")
            }

            fn visit_str<E: de::Error>(self, line: &str) -> Result<Many<T>, E> {
                Many::of_line(line)
            }

            fn visit_map<A: de::MapAccess<'de>>(self, keys: A) -> Result<Many<T>, A::Error> {
                T::deserialize(MapAccessDeserializer::new(keys)).map(|item| Many(vec![item]))
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<Many<T>, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(items)).map(Many)
            }
        }
        deserializer.deserialize_any(OneOrList(PhantomData))
    }
}
