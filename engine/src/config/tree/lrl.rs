//! Files of directives, one on each line: `physrep_fanout 4`.

use super::values::Directive;
use crate::config::{Config, foreign};

impl Config {
    /// Adds the directives in `text` to the `physrep` section.
    pub(crate) fn read_lrl(&mut self, text: &str) -> Result<(), String> {
        let section = self.physrep.get_or_insert_default();
        let mut mistakes = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let line = without_comment(line).trim();
            let (directive, words) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
            let folded = directive.to_ascii_lowercase();
            let words = words.trim();
            let read = match folded.strip_prefix("physrep_").unwrap_or(&folded) {
                "" if line.is_empty() => continue,
                "name" if words.is_empty() => Some(Err("it takes a value".to_owned())),
                "name" => Some(self.name.read(words)),
                key => section.read_directive(key, words),
            };
            mistakes.push(match read {
                Some(Ok(())) => continue,
                Some(Err(error)) => format!("line {number}: {directive}: {error}"),
                None => format!(
                    "line {number}: there is no directive `{directive}`; {}",
                    foreign::advice(&format!("lrl.{folded}"))
                ),
            });
        }
        if !mistakes.is_empty() {
            mistakes.truncate(foreign::COMPLAINTS_MAX);
            return Err(mistakes.join("\n  "));
        }
        self.check()
    }
}

/// A `#` starts a comment, unless it is inside a word.
fn without_comment(line: &str) -> &str {
    let starts_word = |&at: &usize| line[..at].chars().next_back().is_none_or(char::is_whitespace);
    &line[..line.match_indices('#').map(|(at, _)| at).find(starts_word).unwrap_or(line.len())]
}

#[cfg(test)]
mod tests {
    use crate::config::{Config, Format};

    #[test]
    fn directives_mean_what_the_keys_mean() {
        let keys = "name: copy
physrep:
  replicate_from: orders @a:1,b:2
  metadb: meta @m:3
  alternate_metadb: [low @l:4, lower @l:5]
  replicate_wait: 30
  fanout_override: {orders: 2}
  ignore: [t, app.u, v]
  nonames: true
  debug: false
  qdump: {queue: app.t, file: 'out#1.jsonl', maxsize: 9}";
        let directives = "# a replicant
name copy
replicate_from orders @a:1,b:2
physrep_metadb meta @m:3
alternate_metadb low l:4
alternate_metadb lower l:5

replicate_wait\t30  # half a minute
physrep_fanout_override orders 2
physrep_ignore t app.u
physrep_ignore v
nonames
PHYSREP_DEBUG off
qdump app.t out#1.jsonl 9";
        let mut config = Config::default();
        config.read_lrl(directives).unwrap();
        assert_eq!(
            format!("{config:?}"),
            format!("{:?}", Config::parse(keys, Format::Yaml).unwrap())
        );
    }

    #[test]
    fn a_bad_line_is_named() {
        for (text, phrase) in [
            ("\nphysrep_fanuot 2", "line 2: there is no directive `physrep_fanuot`"),
            ("physrep_fanout many", "line 1: physrep_fanout"),
            ("dir /data\ntable t t.csc2", "data_dir\n  line 2: there is no directive `table`"),
            ("physrep_debug maybe", "neither on nor off"),
            ("physrep_ignore", "takes a value"),
        ] {
            let error = Config::default().read_lrl(text).unwrap_err();
            assert!(error.contains(phrase), "{error}");
        }
    }
}
