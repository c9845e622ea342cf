//! `${VAR}` in the text of a config.

use super::ConfigError;

/// Replaces `${VAR}` and `${VAR:-default}` by what `look_up` finds, and `$${` by `${`. Lines that
/// are comments stay as they are, and no value may add a line, so errors keep their line numbers.
pub fn expand_variables(
    text: &str,
    look_up: impl Fn(&str) -> Option<String>,
) -> Result<String, ConfigError> {
    let mut expanded = String::with_capacity(text.len());
    for (line, number) in text.split_inclusive('\n').zip(1..) {
        if line.trim_start().starts_with('#') {
            expanded.push_str(line);
        } else {
            expand_line(line, &look_up, &mut expanded)
                .map_err(|reason| ConfigError(format!("line {number}: {reason}")))?;
        }
    }
    Ok(expanded)
}

fn expand_line(
    mut rest: &str,
    look_up: impl Fn(&str) -> Option<String>,
    expanded: &mut String,
) -> Result<(), String> {
    while let Some((before, after)) = rest.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let (reference, after) =
            after.split_once('}').ok_or("`${` has no `}`; write `$${` for the text itself")?;
        let (name, default) =
            reference.split_once(":-").map_or((reference, None), |(name, it)| (name, Some(it)));
        if name.is_empty() || !name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_') {
            return Err(format!("`{name}` is not the name of an environment variable"));
        }
        let value = look_up(name).filter(|value| !value.is_empty() || default.is_none());
        let value = value.as_deref().or(default).ok_or_else(|| {
            format!(
                "the environment variable {name} is not set; set it, or write ${{{name}:-default}}"
            )
        })?;
        if value.contains(['\n', '\r']) {
            return Err(format!("the environment variable {name} holds a line break"));
        }
        expanded.push_str(value);
        rest = after;
    }
    expanded.push_str(rest);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(text: &str) -> Result<String, String> {
        let variables = [("PORT", "1"), ("EMPTY", ""), ("NESTED", "${PORT}"), ("TWO", "a\nb: c")];
        let look_up = |name: &str| variables.iter().find(|it| it.0 == name).map(|it| it.1.into());
        expand_variables(text, look_up).map_err(|error| error.to_string())
    }

    #[test]
    fn references_are_replaced_once() {
        for (text, result) in [
            ("a: ${PORT}${PORT}\n", "a: 11\n"),
            ("${UNSET:-x} ${EMPTY:-y} ${PORT:-z} [${EMPTY}]", "x y 1 []"),
            ("$${PORT} $PORT {database} ${NESTED}", "${PORT} $PORT {database} ${PORT}"),
            ("  # ${UNSET}\n", "  # ${UNSET}\n"),
        ] {
            assert_eq!(expanded(text).unwrap(), result);
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, reason) in [
            ("\na: ${UNSET}", "UNSET is not set"),
            ("\na: ${TWO}", "line break"),
            ("\na: ${PORT\n}", "has no `}`"),
            ("\na: ${a b}", "not the name"),
        ] {
            let error = expanded(text).unwrap_err();
            assert!(error.starts_with("line 2") && error.contains(reason), "{error}");
        }
    }
}
