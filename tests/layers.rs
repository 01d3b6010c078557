//! Imports point down the table of layers in `docs/architecture.md`.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// These sit above the table, and nothing in it may import them but for its tests.
const ABOVE: [&str; 4] = ["lib", "main", "internals", "seeds"];

struct Layers {
    /// Each module's row, from the top.
    rows: HashMap<String, usize>,
    /// The module of each name that `lib.rs` exports.
    exports: HashMap<String, String>,
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').filter(|word| !word.is_empty())
}

/// The first name of a path, or of each path in a `{…}` list, at the start of `text`.
fn heads(text: &str) -> Vec<&str> {
    let (mut depth, mut starts) = (0, vec![0]);
    for (at, letter) in text.char_indices() {
        match letter {
            '{' => depth += 1,
            '}' => depth -= 1,
            ',' if depth == 1 && !text[at + 1..].trim_start().starts_with('}') => starts.push(at),
            _ => {}
        }
        if depth == 0 {
            break;
        }
    }
    starts.into_iter().filter_map(|start| words(&text[start..]).next()).collect()
}

impl Layers {
    fn load() -> Self {
        let mut rows: HashMap<_, _> = ABOVE.map(|module| (module.to_owned(), 0)).into();
        let page = read("docs/architecture.md");
        let table = page.lines().skip_while(|line| !line.starts_with("| folder in")).skip(2);
        for (row, line) in table.take_while(|line| line.starts_with('|')).enumerate() {
            let modules = words(line.split('|').nth(1).unwrap()).filter(|&word| word != "rs");
            rows.extend(modules.map(|module| (module.to_owned(), row + 1)));
        }
        let mut exports = HashMap::new();
        for statement in read("src/lib.rs").split("pub use ").skip(1) {
            let mut names = words(statement.split(';').next().unwrap());
            let module = names.next().unwrap();
            exports.extend(names.map(|name| (name.to_owned(), module.to_owned())));
        }
        Self { rows, exports }
    }

    /// The modules that a file, given by its path in `src/`, imports and may not.
    fn violations(&self, path: &str, source: &str) -> Vec<String> {
        let own = words(path).next().unwrap();
        let own_row = self.rows.get(own).unwrap_or_else(|| panic!("{own} is not in the table"));
        let code: Vec<_> = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        let (code, depth) = (code.join("\n"), path.trim_end_matches("/mod.rs").split('/').count());
        let to_root = "super::".repeat(depth);
        let paths = code.split("crate::").skip(1).chain(code.split(&to_root).skip(1));
        let modules = paths.flat_map(heads).map(|name| self.exports.get(name).map_or(name, String::as_str));
        let is_upward = |module: &str| self.rows.get(module).is_some_and(|row| row <= own_row);
        modules.filter(|module| is_upward(module) && *module != own).map(str::to_owned).collect()
    }
}

/// The files under `path`, without those of tests.
fn sources(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        _ if path.file_stem().is_some_and(|name| name == "tests") => Vec::new(),
        Ok(entries) => entries.flat_map(|entry| sources(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

#[test]
fn every_import_points_down() {
    let (layers, root) = (Layers::load(), Path::new(ROOT).join("src"));
    let mut found = Vec::new();
    for path in sources(root.clone()) {
        let name = path.strip_prefix(&root).unwrap().to_str().unwrap();
        let modules = layers.violations(name, &read(&path));
        found.extend(modules.iter().map(|module| format!("{name} imports {module}")));
    }
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn an_import_that_points_up_or_sideways_is_noticed() {
    let layers = Layers::load();
    for (path, source, expected) in [
        ("disk/file.rs", "use crate::log::Store;", &["log"][..]),
        ("disk/file.rs", "use crate::{\n    error::{Error, Result},\n    block_on,\n};", &["runtime"]),
        ("disk/mod.rs", "use super::commit::Tail;", &["commit"]),
        ("table_log/store.rs", "fn f(_: crate::block_log::Store) {}", &["block_log"]),
        ("log/store.rs", "/// [`crate::node`]\nuse crate::{Error, disk::Disk, log::Record};", &[]),
    ] {
        assert_eq!(layers.violations(path, source), expected, "{source}");
    }
}
