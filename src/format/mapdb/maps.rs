//! The records in which DBMaker keeps its catalog and its named maps.

use std::collections::BTreeMap;

use super::Decoded;
use super::value::{Value, ValueType, decode_string};
use super::words::Input;

pub(crate) const CATALOG_RECID: u64 = 1;

/// Each named object's parameters, by its name.
pub(crate) type Catalog = BTreeMap<String, BTreeMap<String, String>>;

pub(crate) fn decode_catalog(record: &[u8]) -> Decoded<Catalog> {
    let (mut input, mut catalog) = (Input(record), Catalog::new());
    for _ in 0..input.varint()? {
        let (key, value) = (decode_string(&mut input)?, decode_string(&mut input)?);
        let (name, parameter) = key.rsplit_once('#').ok_or("a catalog key names no parameter")?;
        catalog.entry(name.to_owned()).or_default().insert(parameter.to_owned(), value);
    }
    input.finish().map(|()| catalog)
}

/// A record that holds one value.
pub(crate) fn decode_value(record: &[u8], value_type: ValueType) -> Decoded<Value> {
    let mut input = Input(record);
    let value = value_type.decode(&mut input)?;
    input.finish().map(|()| value)
}

/// A node of a TreeMap, as far as walking its entries in order needs it.
pub(crate) struct TreeNode {
    /// A directory has none.
    pub entries: Vec<(Value, Value)>,
    /// A directory's first child, or a leaf's right sibling.
    pub next: Option<u64>,
}

impl TreeNode {
    pub fn decode(record: &[u8], (key_type, value_type): (ValueType, ValueType)) -> Decoded<Self> {
        let mut input = Input(record);
        let word = input.guarded_varint()?;
        let [is_directory, leftmost, rightmost, has_last] = [3, 2, 1, 0].map(|bit| word >> bit & 1);
        let (count, sibling) = (word >> 4, (rightmost == 0).then(|| input.varint()).transpose()?);
        let keys = if count == 0 { Vec::new() } else { key_type.decode_group(&mut input, count, count)? };
        if is_directory == 1 {
            return Ok(Self { entries: Vec::new(), next: Some(input.varint()?) });
        }
        let value_count = (count + leftmost + rightmost + has_last).checked_sub(2);
        let value_count = value_count.filter(|values| values + 1 - leftmost <= count);
        let value_count = value_count.ok_or("a leaf's flags contradict its key count")?;
        let values = value_type.decode_group(&mut input, value_count, value_count)?;
        input.finish()?;
        Ok(Self {
            entries: keys.into_iter().skip(1 - leftmost as usize).zip(values).collect(),
            next: sibling,
        })
    }
}

/// What a HashMap's directory points to.
#[derive(Clone, Copy)]
pub(crate) enum HashChild {
    Directory(u64),
    Bucket(u64),
}

pub(crate) fn decode_hash_directory(record: &[u8]) -> Decoded<Vec<HashChild>> {
    let (mut input, mut children, mut total) = (Input(record), Vec::new(), 0u64);
    for _ in 0..input.number(8)?.count_ones() + input.number(8)?.count_ones() {
        let recid = input.varint()?;
        total = total.wrapping_add(input.varint()?);
        if recid != 0 {
            children.push(if total == 0 { HashChild::Directory(recid) } else { HashChild::Bucket(recid) });
        }
    }
    input.finish().map(|()| children)
}

/// Where a map's value is.
pub(crate) enum ValuePlace {
    Here(Value),
    Record(u64),
}

/// A HashMap's bucket. `inline_type` is the type of its values if it holds them itself.
pub(crate) fn decode_bucket(
    record: &[u8],
    key_type: ValueType,
    inline_type: Option<ValueType>,
) -> Decoded<Vec<(Value, ValuePlace)>> {
    let (mut input, mut entries) = (Input(record), Vec::new());
    for _ in 0..input.varint()? / 3 {
        let key = key_type.decode(&mut input)?;
        let place = match inline_type {
            Some(value_type) => ValuePlace::Here(value_type.decode(&mut input)?),
            None => ValuePlace::Record(input.varint()?),
        };
        let _expiry = input.varint()?;
        entries.push((key, place));
    }
    input.finish().map(|()| entries)
}
