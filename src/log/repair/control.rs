//! Mending the control and side files from whatever still agrees.

use std::path::Path;

use bytes::Bytes;
use uuid::Uuid;

use super::RepairStep;
use crate::disk::{Access, Barrier, Disk, File};
use crate::error::{Error, Result};
use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::control::{self, ControlHeader, PARTITION_LIMIT, Slot, Slots};
use crate::format::waltz::segment::SegmentHeader;
use crate::format::waltz::side::{self, SideState};
use crate::ids::PartitionId;
use crate::log::control::{ControlFiles, read_small};
use crate::log::layout::{CONTROL_FILE, Folder, SIDE_FILE};
use crate::log::rules::Saved;

/// Returns the files as they are to be, and with `apply` the store's lock.
pub(super) async fn mend(
    disk: &Disk,
    directory: &Path,
    apply: bool,
    steps: &mut Vec<RepairStep>,
) -> Result<(Option<File>, ControlFiles)> {
    let (control_path, side_path) = (directory.join(CONTROL_FILE), directory.join(SIDE_FILE));
    let mut lock = None;
    if apply && disk.stat(&control_path).await?.is_some() {
        lock.insert(disk.open(&control_path, Access::Write).await?).lock()?;
    }
    let (control, side) = (read_if_there(disk, &control_path).await?, read_if_there(disk, &side_path).await?);
    let found = first_segments(disk, directory).await?;
    let header = agree_on_header(control.as_deref(), side.as_deref(), &found, disk.now_ms());
    let header = header.ok_or_else(|| Error::NotFound { what: "store", path: directory.to_owned() })?;

    let in_control = |partition| control::decode_slots(control.as_deref().unwrap_or_default(), partition);
    let in_side = |partition| {
        side.as_ref().map_or(Ok((SideState::default(), true)), |file| side::decode_entry(file, partition))
    };
    let mut control_flaw = match control.as_deref().map(control::decode_header) {
        None => Some(Error::damaged(&control_path, 0, None, "the file is missing")),
        Some(Err(invalid)) => Some(invalid.in_file(&control_path)),
        Some(Ok(stored)) => (stored.key != header.key)
            .then(|| Error::damaged(&control_path, 12, None, "the key is not that of the other files")),
    };
    let mut side_flaw = side
        .as_ref()
        .and_then(|file| side::check_header(file, header.key).err())
        .map(|invalid| invalid.in_file(&side_path));
    let mut files = ControlFiles {
        header,
        partitions: Vec::new(),
        has_side_file: side.is_some(),
        is_borrowed_backup: false,
    };
    for partition in (0..header.partitions).map(PartitionId) {
        let first_segment = found.iter().find(|segment| segment.partition == partition);
        if in_control(partition).is_err() || in_side(partition).is_err() {
            steps.push(RepairStep::ResetMarks { partition });
        }
        let slots = in_control(partition).unwrap_or_else(|invalid| {
            control_flaw.get_or_insert(invalid.in_file(&control_path));
            let current = if first_segment.is_some() { Slot::FRESH.assigned() } else { Slot::FRESH };
            Slots { current, spare: 0, is_spare_valid: true }
        });
        let (side, side_copies_agree) = in_side(partition).unwrap_or_else(|invalid| {
            side_flaw.get_or_insert(invalid.in_file(&side_path));
            let first_id = first_segment.map_or(0, |segment| segment.first_id);
            (SideState { first_id, skipped: true, cut_below_mark: true, ..SideState::default() }, true)
        });
        let saved = Saved { slots, side, side_copies_agree };
        let [control_half, side_half] = saved.flaws(directory, partition);
        (control_flaw, side_flaw) = (control_flaw.or(control_half), side_flaw.or(side_half));
        files.partitions.push(saved);
    }

    if let Some(cause) = control_flaw {
        let contents =
            control::encode(&header, |partition| files.partitions[partition.0 as usize].slots.current);
        for saved in &mut files.partitions {
            saved.slots = Slots {
                current: Slot { sequence: 0, ..saved.slots.current },
                spare: 0,
                is_spare_valid: true,
            };
        }
        if apply {
            lock = Some(replace_locked(disk, &control_path, lock, contents).await?);
        }
        steps.push(RepairStep::Rewrite { path: control_path, cause });
    }
    if let Some(cause) = side_flaw {
        if apply {
            disk.save_aside(
                &disk.open(&side_path, Access::Read).await?,
                0..side.map_or(0, |file| file.len() as u64),
                "damaged",
            )
            .await?;
            disk.replace(
                &side_path,
                side::encode(header.key, files.partitions.iter().map(|saved| saved.side)).into(),
            )
            .await?;
        }
        steps.push(RepairStep::Rewrite { path: side_path, cause });
    }
    Ok((lock, files))
}

/// Replaces the control file with one that is locked before it gets the name.
async fn replace_locked(disk: &Disk, path: &Path, old: Option<File>, contents: Vec<u8>) -> Result<File> {
    if let Some(old) = &old {
        disk.save_aside(old, 0..old.len().await?, "damaged").await?;
    }
    let mut new = None;
    disk.replace_with(path, async |draft| {
        new.insert(draft.clone()).lock()?;
        draft.write(0, contents.into(), Barrier::None).await
    })
    .await?;
    Ok(new.expect("the draft was filled"))
}

async fn read_if_there(disk: &Disk, path: &Path) -> Result<Option<Bytes>> {
    match read_small(disk, path).await {
        Err(error) if error.is_missing_file() => Ok(None),
        contents => contents.map(Some),
    }
}

/// Each partition's first segment, with the key from the headers of it and of its index.
async fn first_segments(disk: &Disk, directory: &Path) -> Result<Vec<SegmentHeader>> {
    let entries = match disk.list(directory).await {
        Err(error) if error.is_missing_file() || error.is_io(std::io::ErrorKind::NotADirectory) => Vec::new(),
        entries => entries?,
    };
    let mut found = Vec::new();
    for entry in entries.iter().filter(|entry| entry.is_directory) {
        let Some(number) = entry.name.parse().ok().filter(|&number| number < PARTITION_LIMIT) else {
            continue;
        };
        let folder = Folder::new(directory, Uuid::nil(), PartitionId(number));
        let Some(first) = folder.list(disk).await?.into_iter().find(|listed| listed.data.is_some()) else {
            continue;
        };
        for path in [folder.data_path(first.first_id)]
            .into_iter()
            .chain(first.index.map(|_| folder.index_path(first.first_id)))
        {
            let header = SegmentHeader::decode(&disk.read_file(&path, HEADER_BYTES as usize).await?);
            found.push(SegmentHeader {
                key: header.map_or(Uuid::nil(), |header| header.key),
                ..folder.header(first.first_id, 0)
            });
        }
    }
    Ok(found)
}

/// The key that most files hold, and the partition count that the files' lengths give.
fn agree_on_header(
    control: Option<&[u8]>,
    side: Option<&[u8]>,
    found: &[SegmentHeader],
    now_ms: i64,
) -> Option<ControlHeader> {
    // All three kinds of header hold the key at the same offset.
    let key_in = |file: Option<&[u8]>| Uuid::from_slice(file?.get(12..28)?).ok();
    let keys: Vec<Uuid> =
        found.iter().map(|segment| segment.key).chain(key_in(side)).chain(key_in(control)).collect();
    let mut votes = std::collections::BTreeMap::<Uuid, usize>::new();
    keys.iter().for_each(|key| *votes.entry(*key).or_default() += 1);
    let stored = control.and_then(|file| control::decode_header(file).ok());
    // Zeroed headers agree with each other. Of equals, the last wins: the control file.
    let key = keys
        .iter()
        .copied()
        .max_by_key(|key| (!key.is_nil() || stored.is_some_and(|stored| stored.key.is_nil()), votes[key]))?;

    let count_by = |file: Option<&[u8]>, size: fn(u32) -> u64| {
        (1..=PARTITION_LIMIT).find(|&count| Some(size(count)) == file.map(|file| file.len() as u64))
    };
    let partitions = (stored.map(|stored| stored.partitions))
        .or_else(|| count_by(side, |count| side::entry_offset(PartitionId(count))))
        .or_else(|| count_by(control, control::file_bytes))
        .or_else(|| found.iter().map(|segment| segment.partition.0 + 1).max())?;
    Some(ControlHeader { created_ms: stored.map_or(now_ms, |stored| stored.created_ms), key, partitions })
}
