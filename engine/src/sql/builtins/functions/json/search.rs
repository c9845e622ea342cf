//! `JSON_SEARCH`, which finds the paths of the strings that match a pattern.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use super::arguments::{Arguments, Outcome, Size, Stop, run};
use super::{returns_json, text_type};
use crate::sql::builtins::functions::{Body, Call, Function, MANY};
use crate::sql::error::{Result, SqlError};
use crate::sql::types::json::{Json, Path};
use crate::sql::types::{DataType, Datum, Operand, Type};

pub(super) const ALL: &[Function] =
    &[Function::scalar(&["json_search"], 3..=MANY, returns_json, |call| {
        run(call, "json_search", search)
    })
    .taking_null()];

/// The arguments from here up to the paths are the pattern and its escape character.
const PATTERN: usize = 2;
const FIRST_PATH: usize = 4;

fn search(arguments: Arguments) -> Outcome<Datum> {
    // A bad escape character is an error even if the document has no string.
    is_like("", arguments.call)?;
    let document = arguments.document(0)?;
    let wants_all = arguments.is_all(1)?;
    let paths = (FIRST_PATH..arguments.count()).map(|index| arguments.path(index));
    let mut paths = paths.collect::<Outcome<Vec<_>>>()?;
    if paths.is_empty() {
        paths.push(Path::default());
    }
    let mut search = Search {
        call: arguments.call,
        wants_all,
        found: Vec::new(),
        seen: BTreeSet::new(),
        size: Size::default(),
    };
    for path in paths {
        let roots = path.find(&document, false);
        if path.can_match_many() {
            search.visit_each(&document, &roots)?;
        } else if let [root] = roots[..] {
            search.visit(root, &mut path.to_string())?;
        }
    }
    Ok(Datum::Json(match search.found.len() {
        0 | 1 => search.found.pop().ok_or(Stop::Null)?,
        _ => Json::Array(search.found),
    }))
}

/// Whether `text` is `LIKE` the pattern. Case counts, unless the pattern has a stronger collation than a
/// literal's.
fn is_like(text: &str, call: &Call) -> Result<bool> {
    let Some(Function { body: Body::Scalar(like), .. }) = Function::named("like") else {
        return Err(SqlError::unsupported("JSON_SEARCH"));
    };
    let of = text_type(DataType::Text("long"));
    let mut operands = vec![Operand { datum: Datum::Text(text.into()), of: &of }];
    operands.extend(call.arguments.iter().take(FIRST_PATH).skip(PATTERN).cloned());
    let call = Call { arguments: &operands, result: &Type::of(DataType::Truth), ..*call };
    Ok(like(&call)? == Datum::Integer(1))
}

struct Search<'a> {
    call: &'a Call<'a>,
    wants_all: bool,
    /// The paths of the matches, as strings.
    found: Vec<Json>,
    /// The same paths, so that none is given twice.
    seen: BTreeSet<String>,
    size: Size,
}

impl Search<'_> {
    /// Searches `value`, which is at `path`.
    fn visit(&mut self, value: &Json, path: &mut String) -> Outcome<()> {
        match value {
            _ if !self.wants_all && !self.found.is_empty() => {}
            Json::String(text) if is_like(text, self.call)? && self.seen.insert(path.clone()) => {
                self.size.add(path.len())?;
                self.found.push(Json::String(path.clone()));
            }
            _ => each_child(value, path, &mut |child, path| self.visit(child, path))?,
        }
        Ok(())
    }

    /// Searches `roots` in their order. They are values within `document`, whose paths are not yet known.
    fn visit_each(&mut self, document: &Json, roots: &[&Json]) -> Outcome<()> {
        let mut paths = roots.iter().map(|root| (*root as *const Json, String::new())).collect();
        locate(document, &mut "$".to_owned(), &mut paths, &mut Size::default())?;
        for &root in roots {
            self.visit(root, paths.entry(root).or_default())?;
        }
        Ok(())
    }
}

/// Fills in the path of each value whose address is in `paths`.
fn locate(
    value: &Json,
    path: &mut String,
    paths: &mut BTreeMap<*const Json, String>,
    size: &mut Size,
) -> Outcome<()> {
    if let Some(wanted) = paths.get_mut(&(value as *const Json)) {
        size.add(path.len())?;
        wanted.clone_from(path);
    }
    each_child(value, path, &mut |child, path| locate(child, path, paths, size))
}

/// Calls `visit` for each child of `value`, with `path` extended to the child's.
fn each_child(
    value: &Json,
    path: &mut String,
    visit: &mut dyn FnMut(&Json, &mut String) -> Outcome<()>,
) -> Outcome<()> {
    let length = path.len();
    let mut names =
        if let Json::Object(members) = value { members.keys() } else { Default::default() };
    for (index, child) in value.children().enumerate() {
        _ = match names.next() {
            Some(name) => write!(path, "{name}"),
            None => write!(path, "[{index}]"),
        };
        visit(child, path)?;
        path.truncate(length);
    }
    Ok(())
}
