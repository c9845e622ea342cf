//! Reads the passwords out of the statements that clients send, for the keyring.

use crate::credentials::{Key, Keyring, ROOT};
use crate::sql_tokens::{Token, tokens};

/// Adds the passwords that `sql` sets to the keyring. `sender` is the user that sends the statement. Call
/// this before `sql` is sent, since a statement whose answer is lost may still take effect.
pub(super) fn note(keyring: &Keyring, sender: &str, sql: &str) {
    let mut tokens = tokens(sql).map(|(token, _)| token).peekable();
    while let Some(verb) = tokens.next() {
        if !verb.is_one_of(&["CREATE", "ALTER", "DROP", "SET", "REVOKE"]) && !sql.contains(';') {
            return;
        }
        let rest: Vec<Token> = tokens.by_ref().take_while(|it| *it != Token::Symbol(';')).collect();
        for (user, password) in changes(&verb, &rest, sender) {
            if user == ROOT {
                keyring.put_root_in_play();
            }
            password.into_iter().for_each(|password| keyring.add(Key::new(user, password)));
        }
    }
}

/// The users that a statement may lock out, each with its new password if it gives one.
fn changes<'a>(
    verb: &Token,
    rest: &'a [Token],
    sender: &'a str,
) -> Vec<(&'a str, Option<&'a str>)> {
    let list = |accounts: &'a [Token]| {
        let each = accounts.split(|token| *token == Token::Symbol(','));
        each.filter_map(move |account| Some((user(account.first()?, sender)?, account)))
    };
    match rest {
        [noun, accounts @ ..] if noun.is("USER") => {
            let condition = accounts.iter().take_while(|it| it.is_one_of(&["IF", "NOT", "EXISTS"]));
            let password = |account| {
                text_after(account, |token| token.is("BY")).or(verb.is("CREATE").then_some(""))
            };
            let accounts = list(&accounts[condition.count()..]);
            accounts.map(|(user, account)| (user, password(account))).collect()
        }
        [noun, clause @ ..] if verb.is("SET") && noun.is("PASSWORD") => {
            let named = match clause {
                [keyword, name, ..] if keyword.is("FOR") => user(name, sender),
                _ => None,
            };
            vec![(named.unwrap_or(sender), text_after(clause, |it| *it == Token::Symbol('=')))]
        }
        _ if verb.is("REVOKE") => {
            let accounts = rest.rsplit(|token| token.is("FROM")).next().unwrap_or_default();
            list(accounts).map(|(user, _)| (user, None)).collect()
        }
        _ => Vec::new(),
    }
}

fn user<'a>(name: &'a Token, sender: &'a str) -> Option<&'a str> {
    if name.is_one_of(&["CURRENT_USER", "USER"]) { Some(sender) } else { name.unquoted() }
}

/// The first string that follows the token which `is_mark` picks.
fn text_after<'a>(tokens: &'a [Token], is_mark: impl Fn(&Token) -> bool) -> Option<&'a str> {
    tokens.iter().skip_while(|token| !is_mark(token)).find_map(|token| match token {
        Token::Text(text) => Some(text.as_str()),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_give_a_password_is_read() {
        for (sql, user, password, changes_root) in [
            ("ALTER USER root IDENTIFIED BY 'it''s \\\\ a;b'", "root", "it's \\ a;b", true),
            ("/* a */ alter user current_user() identified by \"p\"", "root", "p", true),
            ("SET PASSWORD = 'p'", "root", "p", true),
            ("SET PASSWORD FOR 'app'@'%' = 'p'", "app", "p", false),
            ("SELECT 1; SET PASSWORD FOR root@localhost = 'p'", "root", "p", true),
            ("CREATE USER IF NOT EXISTS a, `b`@'%' IDENTIFIED WITH 'm' BY 'p'", "b", "p", false),
            ("REVOKE SELECT, INSERT ON *.* FROM app, 'root'@'%'", "root", "", true),
            ("DROP USER IF EXISTS root", "root", "", true),
            ("INSERT INTO t VALUES ('ALTER USER root IDENTIFIED BY ''p''')", "root", "", false),
        ] {
            let keyring = Keyring::default();
            note(&keyring, ROOT, sql);
            assert_eq!(keyring.keys_of(user)[0].password, password, "{sql}");
            assert_eq!(keyring.is_root_in_play(), changes_root, "{sql}");
        }
    }
}
