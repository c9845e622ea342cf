//! The callbacks that rusqlite cannot install for us: its pre-update hook needs libclang to build, its
//! authorizer panics on a name that is not UTF-8, and its collations check all of both texts in each comparison.

#![allow(unsafe_code)]

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::{ptr, slice};

use rusqlite::ffi;

use super::guard::{AuthorizerRequest, Guard};
use crate::log::{Row, SqliteValue};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum RowOperation {
    Insert,
    Update,
    Delete,
}

#[derive(Clone, Copy)]
pub(in crate::store) enum RowImage {
    Before,
    After,
}

/// A row that is about to change. It exists only during the hook's call.
pub(in crate::store) struct RowEvent<'a> {
    pub operation: RowOperation,
    pub table: Cow<'a, str>,
    rowids: [i64; 2],
    connection: *mut ffi::sqlite3,
}

impl RowEvent<'_> {
    /// Whether the statement itself makes the change, and not a trigger or a foreign key.
    pub fn is_direct(&self) -> bool {
        // SAFETY: we are inside the hook.
        unsafe { ffi::sqlite3_preupdate_depth(self.connection) == 0 }
    }

    /// Encodes the row as it is before or after the change, replacing the contents of `output`. Returns
    /// `None` if SQLite could not read the row, or the event has no such image.
    pub fn row<'a>(&self, side: RowImage, output: &'a mut Vec<u8>) -> Option<Row<'a>> {
        let read = match side {
            RowImage::Before => ffi::sqlite3_preupdate_old,
            RowImage::After => ffi::sqlite3_preupdate_new,
        };
        output.clear();
        // SAFETY: we are inside the hook, and each value is copied out before the next call.
        unsafe {
            // `INSERT INTO t SELECT * FROM u` may copy a stored record as it is. A record written before an
            // `ADD COLUMN` lacks that column, which then has its default. For such a column SQLite returns
            // a pointer to its static NULL value. `sqlite3_column_value` returns the same pointer when
            // given no statement, which is how we get it to compare with.
            let unstored = match side {
                RowImage::Before => ptr::null_mut(),
                RowImage::After => ffi::sqlite3_column_value(ptr::null_mut(), 0),
            };
            for column in 0..ffi::sqlite3_preupdate_count(self.connection) {
                let mut value = ptr::null_mut();
                match read(self.connection, column, &mut value) {
                    ffi::SQLITE_OK if value == unstored => SqliteValue::Absent.encode_into(output),
                    ffi::SQLITE_OK => borrow_value(value).encode_into(output),
                    ffi::SQLITE_RANGE => SqliteValue::Absent.encode_into(output),
                    _ => return None,
                }
            }
        }
        Some(Row::new(self.rowids[side as usize], output))
    }
}

/// # Safety
///
/// `value` is a live SQLite value, and stays unchanged for `'a`.
unsafe fn borrow_value<'a>(value: *mut ffi::sqlite3_value) -> SqliteValue<'a> {
    // SAFETY: by this function's contract. The pointer is fetched before the length, as SQLite
    // requires, and is null for an empty blob.
    unsafe {
        let bytes = |start: *const u8| match ffi::sqlite3_value_bytes(value) {
            length if length > 0 && !start.is_null() => {
                slice::from_raw_parts(start, length as usize)
            }
            _ => &[],
        };
        match ffi::sqlite3_value_type(value) {
            ffi::SQLITE_INTEGER => SqliteValue::Integer(ffi::sqlite3_value_int64(value)),
            ffi::SQLITE_FLOAT => SqliteValue::Real(ffi::sqlite3_value_double(value).to_bits()),
            ffi::SQLITE_TEXT => SqliteValue::Text(bytes(ffi::sqlite3_value_blob(value).cast())),
            ffi::SQLITE_BLOB => SqliteValue::Blob(bytes(ffi::sqlite3_value_blob(value).cast())),
            _ => SqliteValue::Null,
        }
    }
}

/// Sets the value of `last_insert_rowid()`. Clients share a connection, but each has a last rowid of its
/// own.
pub(crate) fn set_last_insert_rowid(connection: &rusqlite::Connection, rowid: i64) {
    // SAFETY: the handle is open, and the call only sets a field of it.
    unsafe { ffi::sqlite3_set_last_insert_rowid(connection.handle(), rowid) };
}

/// An order of texts as SQLite holds them, which need not be UTF-8.
pub(crate) trait TextOrder: Sync {
    fn compare(&self, left: &[u8], right: &[u8]) -> Ordering;
}

pub(crate) fn create_collation<O: TextOrder>(
    connection: &rusqlite::Connection,
    name: &str,
    order: &'static O,
) -> rusqlite::Result<()> {
    unsafe extern "C" fn compare<O: TextOrder>(
        order: *mut c_void,
        left_length: c_int,
        left: *const c_void,
        right_length: c_int,
        right: *const c_void,
    ) -> c_int {
        // SAFETY: `order` is the one installed below, and each text has its length during the call. An empty
        // one may be null.
        unsafe {
            let bytes = |start: *const c_void, length| match length {
                ..=0 => &[][..],
                _ => slice::from_raw_parts(start.cast::<u8>(), length as usize),
            };
            (*order.cast::<O>()).compare(bytes(left, left_length), bytes(right, right_length))
                as c_int
        }
    }
    let name = CString::new(name)?;
    let order = ptr::from_ref(order).cast_mut().cast();
    // SAFETY: the handle is open, SQLite copies the name, and `order` lives for ever.
    let code = unsafe {
        ffi::sqlite3_create_collation_v2(
            connection.handle(),
            name.as_ptr(),
            ffi::SQLITE_UTF8,
            order,
            Some(compare::<O>),
            None,
        )
    };
    match code {
        ffi::SQLITE_OK => Ok(()),
        _ => Err(rusqlite::Error::SqliteFailure(ffi::Error::new(code), None)),
    }
}

/// Receives each row that a connection is about to change.
pub(in crate::store) trait Observer: Send + Sync + 'static {
    fn observe(&self, event: &RowEvent);
}

/// # Safety
///
/// `observer` outlives `connection`.
pub(super) unsafe fn observe_rows<O: Observer>(connection: &rusqlite::Connection, observer: &O) {
    unsafe extern "C" fn hook<O: Observer>(
        observer: *mut c_void,
        connection: *mut ffi::sqlite3,
        operation: c_int,
        _schema: *const c_char,
        table: *const c_char,
        old_rowid: i64,
        new_rowid: i64,
    ) {
        let operation = match operation {
            ffi::SQLITE_INSERT => RowOperation::Insert,
            ffi::SQLITE_UPDATE => RowOperation::Update,
            _ => RowOperation::Delete,
        };
        // SAFETY: `observer` is the one installed below, and `table` is a C string.
        let (observer, table) = unsafe { (&*observer.cast::<O>(), text(table)) };
        let event = RowEvent { operation, table, rowids: [old_rowid, new_rowid], connection };
        // Refuse no allocation here: if SQLite ran out of memory while reading a value, the value would
        // look empty.
        super::meter::without_refusing_allocations(|| observer.observe(&event));
    }
    let observer = ptr::from_ref(observer).cast_mut().cast();
    // SAFETY: by this function's contract.
    unsafe { ffi::sqlite3_preupdate_hook(connection.handle(), Some(hook::<O>), observer) };
}

/// # Safety
///
/// `guard` outlives `connection`.
pub(super) unsafe fn authorize_by(connection: &rusqlite::Connection, guard: &Guard) {
    unsafe extern "C" fn hook(
        guard: *mut c_void,
        code: c_int,
        first: *const c_char,
        second: *const c_char,
        schema: *const c_char,
        _trigger: *const c_char,
    ) -> c_int {
        if matches!(code, ffi::SQLITE_READ | ffi::SQLITE_SELECT | ffi::SQLITE_RECURSIVE) {
            return ffi::SQLITE_OK;
        }
        // SAFETY: `guard` is the one installed below; the rest are C strings or null.
        let (guard, first, second, schema) =
            unsafe { (&*guard.cast::<Guard>(), text(first), text(second), text(schema)) };
        let action = AuthorizerRequest { code, first: &first, second: &second, schema: &schema };
        if guard.allows(action) { ffi::SQLITE_OK } else { ffi::SQLITE_DENY }
    }
    let guard = ptr::from_ref(guard).cast_mut().cast();
    // SAFETY: by this function's contract.
    unsafe { ffi::sqlite3_set_authorizer(connection.handle(), Some(hook), guard) };
}

/// # Safety
///
/// `pointer` is null, or a C string that lives for `'a`.
unsafe fn text<'a>(pointer: *const c_char) -> Cow<'a, str> {
    if pointer.is_null() {
        return Cow::Borrowed("");
    }
    // SAFETY: by this function's contract.
    unsafe { CStr::from_ptr(pointer) }.to_string_lossy()
}
