//! Statements with `:name` for the values that a transaction draws or reads.

use crate::sql_tokens::{Literal, Token, tokens};

#[derive(Clone, Debug)]
pub(crate) struct Template {
    pub text: String,
    /// The name of each parameter, and where its colon is in `text`.
    parameters: Vec<(String, usize)>,
}

impl Template {
    /// A colon in a string, a quoted name or a comment begins no parameter.
    pub fn new(sql: &str) -> Template {
        let text = sql.trim().trim_end_matches(';').trim_end().to_owned();
        let colons = tokens(&text).filter(|(token, _)| *token == Token::Symbol(':'));
        let parameter = |colon: usize| {
            let rest = &text[colon + 1..];
            let length = rest.find(|letter| !is_in_name(letter)).unwrap_or(rest.len());
            (length > 0).then(|| (rest[..length].to_owned(), colon))
        };
        let parameters = colons.filter_map(|(_, span)| parameter(span.start)).collect();
        Template { text, parameters }
    }

    pub fn parameters(&self) -> impl Iterator<Item = &str> {
        self.parameters.iter().map(|(name, _)| name.as_str())
    }

    /// The statement with its values. An error is a parameter that has none.
    pub fn bind<'v>(&self, value_of: impl Fn(&str) -> Option<&'v Literal>) -> Result<String, &str> {
        let mut sql = String::new();
        let mut copied = 0;
        for (name, colon) in &self.parameters {
            sql += &self.text[copied..*colon];
            sql += value_of(name).ok_or(name.as_str())?.as_str();
            copied = colon + 1 + name.len();
        }
        Ok(sql + &self.text[copied..])
    }

    /// Whether the statement names `name` other than as a parameter.
    pub fn mentions(&self, name: &str) -> bool {
        tokens(&self.text).any(|(token, span)| {
            let last = token.unquoted().and_then(|word| word.rsplit('.').next());
            last.is_some_and(|last| last.eq_ignore_ascii_case(name))
                && !self.text[..span.start].ends_with(':')
        })
    }

    /// Whether the statement's result may have a column called `name`.
    pub fn may_return(&self, name: &str) -> bool {
        let tokens = Vec::from_iter(tokens(&self.text).map(|(token, _)| token));
        let selects_all = tokens.windows(2).any(|pair| {
            pair[1] == Token::Symbol('*')
                && (pair[0].is_one_of(&["SELECT", "DISTINCT", "RETURNING"])
                    || pair[0] == Token::Symbol(',')
                    || pair[0].unquoted().is_some_and(|table| table.ends_with('.')))
        });
        tokens.iter().any(|token| token.is_one_of(&["SELECT", "RETURNING"]))
            && (selects_all || self.mentions(name))
    }
}

pub(super) fn is_in_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_colon_outside_quotes_and_comments_is_a_parameter() {
        let sql = "SELECT :a, ':a', `:a`, @v:=:a_b /* :c */, 5-:a -- :d\n+ 1;";
        let values = [("a", Literal::integer(-1)), ("a_b", Literal::text(r"it's \ :a"))];
        let value_of = |name: &str| values.iter().find(|it| it.0 == name).map(|it| &it.1);
        assert_eq!(
            Template::new(sql).bind(value_of).unwrap(),
            "SELECT (-1), ':a', `:a`, @v:='it''s \\\\ :a' /* :c */, 5-(-1) -- :d\n+ 1"
        );
        assert_eq!(Template::new("SELECT :b").bind(value_of), Err("b"));
    }
}
