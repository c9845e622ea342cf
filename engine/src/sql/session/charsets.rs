//! The character sets in which a session reads statements and gives results.

use super::Session;
use crate::sql::dialect::CHARSET_VARIABLES;
use crate::sql::error::Result;
use crate::sql::types::Charset;

impl Session {
    /// Switches to the character set that the client named when it logged in.
    pub fn set_names(&mut self, name: &str) -> Result<()> {
        CHARSET_VARIABLES.into_iter().try_for_each(|variable| self.set_charset(variable, name))
    }

    pub(super) fn set_charset(&mut self, variable: &str, name: &str) -> Result<()> {
        let [client, _, results] = CHARSET_VARIABLES;
        let is_unconverted = variable == results && name == "NULL";
        let charset = if is_unconverted { Charset::Utf8 } else { Charset::named(name)? };
        if variable == client {
            self.context.quoting.charset = charset;
        } else if variable == results {
            self.settings.result_charset = charset;
        }
        let index = CHARSET_VARIABLES
            .iter()
            .position(|known| *known == variable)
            .expect("it is one of them");
        self.settings.charsets[index] =
            if is_unconverted { name.to_owned() } else { name.to_ascii_lowercase() };
        Ok(())
    }

    /// The character set of the client's statements and strings.
    pub fn client_charset(&self) -> Charset {
        self.context.quoting.charset
    }

    pub fn result_charset(&self) -> Charset {
        self.settings.result_charset
    }
}
