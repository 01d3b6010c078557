//! A sorted table: equal pages, each a directory and then the blocks of its nodes.

use std::ops::RangeInclusive;

use super::value::{Value, ValueType};
use super::words::{Input, put_varint};
use super::{Decoded, FileKind};

pub(crate) const HEADER_BYTES: u64 = 64;
pub(crate) const PAGE_SIZES_BYTES: RangeInclusive<u64> = 128..=1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub entries: u64,
    pub pages: u64,
    pub page_bytes: u64,
}

impl Header {
    pub fn decode(bytes: &[u8]) -> Decoded<Self> {
        FileKind::Table.check(bytes)?;
        let mut input = Input(bytes.get(16..).unwrap_or_default());
        let (entries, last_page, page_bytes) = (input.number(8)?, input.number(8)?, input.number(8)?);
        let pages = last_page.wrapping_add(1);
        if !page_bytes.is_power_of_two() || !PAGE_SIZES_BYTES.contains(&page_bytes) {
            return Err("its page size is impossible");
        }
        if pages.checked_mul(page_bytes).is_none_or(|size_bytes| size_bytes >> 63 != 0) {
            return Err("its page count is impossible");
        }
        Ok(Self { entries, pages, page_bytes })
    }

    pub fn encode(&self) -> Vec<u8> {
        let magic = u64::from_be_bytes(FileKind::Table.magic());
        let words = [magic, 0, self.entries, self.pages.wrapping_sub(1), self.page_bytes, 0, 0, 0];
        words.map(u64::to_be_bytes).concat()
    }

    /// The least that the file's length must be.
    pub fn size_bytes(&self) -> u64 {
        (self.pages * self.page_bytes).max(HEADER_BYTES)
    }
}

/// Where in page number `page` its directory starts.
pub(crate) fn directory_offset(page: u64) -> u64 {
    if page == 0 { HEADER_BYTES } else { 0 }
}

/// Where in page number `page` its blocks start, if it has `nodes` nodes.
pub(crate) fn blocks_offset(page: u64, nodes: u64) -> u64 {
    directory_offset(page) + 8 + 8 * nodes
}

/// How many entries the node with this key block has.
pub(crate) fn entry_count(key_block: &[u8]) -> Decoded<u64> {
    Some(Input(key_block).varint()?).filter(|&count| count > 0).ok_or("it has no entries")
}

pub(crate) fn first_key(key_block: &[u8], key_type: ValueType) -> Decoded<Value> {
    let mut input = Input(key_block);
    let count = input.varint()?;
    key_type.decode_group(&mut input, count, count.min(1))?.pop().ok_or("it has no entries")
}

pub(crate) fn decode_node(
    (key_block, value_block): (&[u8], &[u8]),
    (key_type, value_type): (ValueType, ValueType),
) -> Decoded<Vec<(Value, Value)>> {
    let (count, mut key_input, mut value_input) =
        (entry_count(key_block)?, Input(key_block), Input(value_block));
    key_input.varint()?;
    let keys = key_type.decode_group(&mut key_input, count, count)?;
    let values = value_type.decode_group(&mut value_input, count, count)?;
    key_input.finish().and(value_input.finish())?;
    if !keys.is_sorted_by(|left, right| left < right) {
        return Err("its keys do not rise");
    }
    Ok(keys.into_iter().zip(values).collect())
}

/// A node that is being filled.
#[derive(Default)]
pub(crate) struct Node {
    pub count: u64,
    keys: Vec<u8>,
    values: Vec<u8>,
}

impl Node {
    pub fn push(&mut self, key: &Value, value: &Value) {
        self.count += 1;
        key.encode(&mut self.keys);
        value.encode(&mut self.values);
    }

    pub fn size_bytes(&self) -> u64 {
        (self.keys.len() + self.values.len()) as u64
    }

    /// Its key block and its value block.
    pub fn encode(self, (key_type, value_type): (ValueType, ValueType)) -> [Vec<u8>; 2] {
        let (mut keys, mut values) = (Vec::new(), Vec::new());
        put_varint(&mut keys, self.count);
        key_type.start_group(&mut keys, self.count);
        value_type.start_group(&mut values, self.count);
        [[keys, self.keys].concat(), [values, self.values].concat()]
    }
}

/// A page that is being filled.
#[derive(Default)]
pub(crate) struct Page {
    pub number: u64,
    nodes: Vec<[Vec<u8>; 2]>,
    block_bytes: u64,
}

impl Page {
    pub fn numbered(number: u64) -> Self {
        Self { number, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    /// How much of the page would be used if it took `node` too. MapDB never fills one to the last byte.
    pub fn bytes_with(&self, [keys, values]: &[Vec<u8>; 2]) -> u64 {
        let nodes = self.nodes.len() as u64 + 1;
        blocks_offset(self.number, nodes) + self.block_bytes + (keys.len() + values.len()) as u64
    }

    pub fn push(&mut self, node: [Vec<u8>; 2]) {
        self.block_bytes += (node[0].len() + node[1].len()) as u64;
        self.nodes.push(node);
    }

    /// The page from its directory to its last block.
    pub fn encode(&self) -> Vec<u8> {
        let blocks = || (0..2).flat_map(|half| self.nodes.iter().map(move |node| &node[half]));
        let mut position = blocks_offset(self.number, self.nodes.len() as u64) as u32;
        let mut out = [self.nodes.len() as u32, position].map(u32::to_be_bytes).concat();
        for block in blocks() {
            position += block.len() as u32;
            out.extend(position.to_be_bytes());
        }
        blocks().for_each(|block| out.extend_from_slice(block));
        out
    }
}
