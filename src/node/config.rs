//! Waltz Storage's YAML file.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

use crate::error::{Error, Result};

const FILE_LIMIT_BYTES: usize = 1 << 20;
const KEY_LIMIT: usize = 10_000;
const DEPTH_LIMIT: usize = 32;
/// The prefixes of the keys that Waltz knows and galop does not use.
const UNSUPPORTED: [&str; 4] = [
    "storage.graphite.",
    "storage.ssl.keyManager.algorithm",
    "storage.ssl.trustManager.algorithm",
    "zookeeper.connectTimeout",
];

/// What the file says. It has no `Debug`, since it holds passwords.
#[derive(Default)]
pub(crate) struct Config {
    pub directory: Option<PathBuf>,
    pub port: Option<u16>,
    pub admin_port: Option<u16>,
    pub http_port: Option<u16>,
    pub segment_bytes: Option<u64>,
    pub open_segments: Option<usize>,
    pub zookeeper: Option<String>,
    pub zookeeper_timeout: Option<Duration>,
    pub cluster_root: Option<String>,
    pub key_store: StoreFile,
    pub trust_store: StoreFile,
    /// An unknown key that was probably meant to name the trust store, and its line.
    pub misspelt_trust_key: Option<(String, usize)>,
}

#[derive(Default)]
pub(crate) struct StoreFile {
    pub path: Option<PathBuf>,
    pub password: Option<String>,
}

impl Config {
    /// Reads the file, and warns of each key that has no effect.
    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(FILE_LIMIT_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|cause| Error::io("read", path, cause))?;
        let in_file = |cause| Error::invalid(format!("{}: {cause}", path.display()));
        let mut values = decode(&bytes).and_then(|text| flatten(&text)).map(Values).map_err(in_file)?;
        let config = Self::take_from(&mut values).map_err(in_file)?;
        for (key, Value { line, .. }) in &values.0 {
            if UNSUPPORTED.iter().any(|start| key.starts_with(start)) {
                tracing::warn!(key, line, "ignoring a configuration key that galop does not support");
            } else {
                tracing::warn!(key, line, "ignoring an unknown configuration key");
            }
        }
        Ok(config)
    }

    fn take_from(values: &mut Values) -> Result<Self, String> {
        const PORT: &str = "a port from 0 to 65535";
        let is_path = |path: &String| path.starts_with('/');
        Ok(Self {
            directory: values.text("storage.directory")?.map(Into::into),
            port: values.parse("storage.port", PORT, |_| true)?,
            admin_port: values.parse("storage.admin.port", PORT, |_| true)?,
            http_port: values.parse("storage.jetty.port", PORT, |_| true)?,
            segment_bytes: values.parse(
                "storage.segment.size.threshold",
                "a number of bytes above 0",
                |&n| n > 0,
            )?,
            open_segments: values.parse("storage.segment.cache.capacity", "a whole number", |_| true)?,
            zookeeper: values.text("zookeeper.connectString")?,
            zookeeper_timeout: values
                .parse("zookeeper.sessionTimeout", "a number of milliseconds above 0", |&n: &u32| n > 0)?
                .map(|milliseconds| Duration::from_millis(milliseconds.into())),
            cluster_root: values.parse("cluster.root", "a path that starts with /", is_path)?,
            key_store: values.store("storage.ssl.keyStore")?,
            trust_store: values.store("storage.ssl.trustStore")?,
            // This field comes last, when only the unknown keys are left.
            misspelt_trust_key: values.misspelt_trust_key(),
        })
    }
}

#[derive(Clone)]
struct Value {
    line: usize,
    /// The value as written, so that a password such as `007` is not read as a number. It is `None` for a
    /// list.
    text: Option<String>,
}

/// The values that have not been taken yet, by dotted key.
struct Values(BTreeMap<String, Value>);

impl Values {
    /// Takes a value's line number and text. Its error never quotes the value, which may be a password.
    fn raw(&mut self, key: &str) -> Result<Option<(usize, String)>, String> {
        match self.0.remove(key) {
            Some(Value { line, text: None }) => {
                Err(format!("line {line}: {key} must be one value, not a list"))
            }
            value => Ok(value.and_then(|Value { line, text }| Some((line, text?)))),
        }
    }

    fn parse<T: FromStr>(
        &mut self,
        key: &str,
        what: &str,
        is_good: impl Fn(&T) -> bool,
    ) -> Result<Option<T>, String> {
        let Some((line, text)) = self.raw(key)? else { return Ok(None) };
        if text.len() > 1 && text.starts_with('0') && text.parse::<u64>().is_ok() {
            return Err(format!(
                "line {line}: {key} is {text}, which Waltz may read as octal: drop the leading zero"
            ));
        }
        match text.trim().parse() {
            Ok(value) if !text.trim().is_empty() && is_good(&value) => Ok(Some(value)),
            _ => Err(format!("line {line}: {key} must be {what}, not {text:?}")),
        }
    }

    fn text(&mut self, key: &str) -> Result<Option<String>, String> {
        self.parse(key, "some text", |_| true)
    }

    fn misspelt_trust_key(&self) -> Option<(String, usize)> {
        // One file may also configure Waltz's servers and clients, which have trust stores of their own.
        let is_known =
            |key: &str| UNSUPPORTED.iter().chain(&["server.", "client."]).any(|it| key.starts_with(it));
        let is_meant = |key: &str| key.to_lowercase().contains("trus") && !is_known(key);
        self.0.iter().find(|(key, _)| is_meant(key)).map(|(key, value)| (key.clone(), value.line))
    }

    fn store(&mut self, prefix: &str) -> Result<StoreFile, String> {
        // The file's content decides how it is read, as it does in Java.
        let is_known =
            |kind: &String| ["JKS", "PKCS12", "PEM"].iter().any(|known| kind.eq_ignore_ascii_case(known));
        self.parse(&format!("{prefix}.type"), "JKS, PKCS12 or PEM", is_known)?;
        Ok(StoreFile {
            path: self.text(&format!("{prefix}.location"))?.map(Into::into),
            password: self.raw(&format!("{prefix}.password"))?.map(|(_, password)| password),
        })
    }
}

/// UTF-8 or UTF-16, told apart as YAML prescribes: by a byte-order mark, or by where the first zero is.
fn decode(bytes: &[u8]) -> Result<String, String> {
    if bytes.len() > FILE_LIMIT_BYTES {
        return Err("the file is over 1 MiB, so it is no configuration".into());
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok()
            .filter(|text| odd.is_empty() && !text.contains('\0'))
            .ok_or("the file is not sound UTF-16".to_owned())
    };
    let text = match bytes {
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        // A comment may be in any encoding. A key or value that is not UTF-8 is refused later.
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Text pasted from a web page can have a no-break space after each colon.
    Ok(text.trim_start_matches('\u{feff}').replace(":\u{a0}", ": "))
}

/// Every value, under the keys of its nested mappings joined with dots.
fn flatten(text: &str) -> Result<BTreeMap<String, Value>, String> {
    let mut reader = Reader { parser: Parser::new_from_str(text), anchors: HashMap::new(), count: 0 };
    let mut values = BTreeMap::<String, Value>::new();
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(values),
            (event @ Event::MappingStart(..), line) => {
                for (key, value) in reader.node(event, line, 0)? {
                    match values.insert(key.clone(), value.clone()) {
                        Some(earlier) if earlier.text != value.text => {
                            return Err(format!(
                                "{key} has two values, on lines {} and {}",
                                earlier.line, value.line
                            ));
                        }
                        _ => {}
                    }
                }
            }
            (Event::Scalar(text, ..), _) if text.is_empty() => {}
            (Event::Scalar(..) | Event::SequenceStart(..), line) => {
                return Err(format!("line {line}: expected lines such as \"storage.port: 55280\""));
            }
            _ => {}
        }
    }
}

/// The values within a YAML node, each with its key relative to that node. A scalar has one entry, with an
/// empty key.
type Entries = Vec<(String, Value)>;

struct Reader<'a> {
    parser: Parser<std::str::Chars<'a>>,
    anchors: HashMap<usize, Entries>,
    count: usize,
}

impl Reader<'_> {
    fn next(&mut self) -> Result<(Event, usize), String> {
        match self.parser.next_token() {
            Ok((Event::Scalar(text, ..), place)) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err(format!("line {} is not UTF-8: save the file as UTF-8", place.line()))
            }
            Ok((event, place)) => Ok((event, place.line())),
            Err(error) => Err(format!(
                "line {} or an earlier line is not valid YAML: {}",
                error.marker().line(),
                error.info()
            )),
        }
    }

    fn node(&mut self, start: Event, line: usize, depth: usize) -> Result<Entries, String> {
        if depth > DEPTH_LIMIT || self.count > KEY_LIMIT {
            return Err(format!("line {line}: too many keys, or nested too deeply"));
        }
        let own = |text| vec![(String::new(), Value { line, text })];
        let (anchor, entries) = match start {
            Event::Scalar(text, style, anchor, _) => {
                let is_null = style == TScalarStyle::Plain && ["~", "null", "Null", "NULL"].contains(&&*text);
                (anchor, own(Some(if is_null { String::new() } else { text })))
            }
            Event::Alias(anchor) => (0, self.anchors.get(&anchor).cloned().unwrap_or_default()),
            Event::SequenceStart(anchor, _) => loop {
                match self.next()? {
                    (Event::SequenceEnd, _) => break (anchor, own(None)),
                    (event, line) => self.node(event, line, depth + 1)?,
                };
            },
            Event::MappingStart(anchor, _) => (anchor, self.mapping(depth)?),
            _ => return Err(format!("line {line}: expected a value")),
        };
        self.count += entries.len();
        if anchor > 0 {
            self.anchors.insert(anchor, entries.clone());
        }
        Ok(entries)
    }

    fn mapping(&mut self, depth: usize) -> Result<Entries, String> {
        let mut entries = Entries::new();
        loop {
            let (key, line) = match self.next()? {
                (Event::MappingEnd, _) => return Ok(entries),
                (Event::Scalar(key, ..), line) => (key.trim().to_owned(), line),
                (_, line) => return Err(format!("line {line}: expected a key")),
            };
            let (start, _) = self.next()?;
            for (inner, value) in self.node(start, line, depth + 1)? {
                entries.push((if inner.is_empty() { key.clone() } else { format!("{key}.{inner}") }, value));
            }
        }
    }
}
