//! The one look of every printed table.

use comfy_table::{CellAlignment, Table, presets};

/// Lays out `rows` under `header`. The first `names` columns align left, and the figures right.
pub fn table<'a>(
    header: impl IntoIterator<Item = &'a str>,
    names: usize,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header(header).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index >= names {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}
