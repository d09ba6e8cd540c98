//! Results go to standard output, as a table or as JSON. Progress goes to standard error.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;
use serde_json::Value;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `value`, or the `text` that describes it.
    pub fn result(
        self,
        value: &impl Serialize,
        text: impl FnOnce() -> String,
    ) -> anyhow::Result<()> {
        let text = if self.json { serde_json::to_string(value)? } else { text() };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }
}

pub fn progress(step: &str) {
    let _ = writeln!(io::stderr(), "{step}");
}

pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    columns(&header, rows.into_iter().map(Vec::from).collect())
}

/// Columns of numbers are aligned on the right.
fn columns(header: &[&str], rows: Vec<Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        let is_number =
            |cell: &str| cell.trim_end_matches(" ms").trim_end_matches(" s").parse::<f64>().is_ok();
        if rows.iter().all(|row| is_number(&row[index])) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.add_rows(rows).trim_fmt()
}

/// A table row from values of any printable type.
#[macro_export]
macro_rules! row {
    ($($cell:expr),+ $(,)?) => { [$($cell.to_string()),+] };
}
pub use row;

/// The items with commas between them, or else `none`.
pub fn joined(items: impl IntoIterator<Item = impl ToString>, none: &str) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { none.into() } else { items.join(", ") }
}

/// Lists of results of different kinds. In JSON each is under its key, and as text each is a table.
#[derive(Default, Serialize)]
pub struct Findings {
    #[serde(flatten)]
    values: BTreeMap<&'static str, Vec<Value>>,
    #[serde(skip)]
    rows: BTreeMap<Vec<&'static str>, Vec<Vec<String>>>,
}

impl Findings {
    pub fn add<const N: usize>(
        &mut self,
        key: &'static str,
        value: &impl Serialize,
        header: [&'static str; N],
        row: [String; N],
    ) -> serde_json::Result<()> {
        self.rows.entry(header.into()).or_default().push(row.into());
        serde_json::to_value(value).map(|value| self.values.entry(key).or_default().push(value))
    }

    pub fn tables(&self) -> impl Iterator<Item = String> {
        self.rows.iter().map(|(header, rows)| columns(header, rows.clone()))
    }
}
