//! A comparison's result, as Markdown and as JSON.

use std::fmt;
use std::path::Path;

use crate::stats::Spread;
use serde::ser::{Serialize, SerializeMap, Serializer};

#[derive(Default, serde::Serialize)]
pub struct Table(Vec<Row>);

struct Row {
    name: String,
    cells: Vec<(&'static str, Spread)>,
}

impl Table {
    /// Every row must have the same columns.
    pub fn add(&mut self, name: impl Into<String>, cells: impl IntoIterator<Item = (&'static str, Spread)>) {
        self.0.push(Row { name: name.into(), cells: cells.into_iter().collect() });
    }

    /// Prints it, and writes it to `NAME.json` in `directory`.
    pub fn publish(&self, directory: &Path, name: &str) -> crate::Result<()> {
        println!("## {name}\n\n{self}");
        std::fs::create_dir_all(directory)?;
        Ok(std::fs::write(
            directory.join(format!("{name}.json")),
            serde_json::to_string_pretty(self)? + "\n",
        )?)
    }
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("name", &self.name)?;
        self.cells.iter().try_for_each(|(column, spread)| map.serialize_entry(column, spread))?;
        map.end()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(first) = self.0.first() else { return Ok(()) };
        let columns: Vec<_> = first.cells.iter().map(|(column, _)| *column).collect();
        writeln!(f, "| | {} |\n|---|{}", columns.join(" | "), "---|".repeat(columns.len()))?;
        for Row { name, cells } in &self.0 {
            write!(f, "| {name} |")?;
            for (_, spread) in cells {
                write!(f, " {spread:.*} |", if spread.median < 100.0 { 2 } else { 0 })?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
