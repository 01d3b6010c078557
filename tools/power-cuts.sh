#!/usr/bin/env bash
# Cuts the power under writers on loop-mounted filesystems, then fills them up.
#
#   sudo tools/power-cuts.sh path/to/galop [CUTS] [FILESYSTEM...]
#
# The writers are `galop append` and two examples, which must be built beside the command:
#
#   cargo build --release --bins --example many_partitions --example many_writers
#
# The cut is the filesystem's shutdown ioctl without a log flush: whatever it has not written is
# gone. Needs root, xfsprogs and e2fsprogs. The images go in $TMPDIR.
set -euo pipefail

[ $# -ge 1 ] || { echo "usage: $0 GALOP [CUTS] [FILESYSTEM...]" >&2; exit 2; }
galop=$(realpath "$1")
examples=$(dirname "$galop")/examples
for example in many_partitions many_writers; do
    [ -x "$examples/$example" ] || { echo "$examples/$example is not built" >&2; exit 2; }
done
cuts=${2:-200}
filesystems=("${@:3}")
[ ${#filesystems[@]} -gt 0 ] || filesystems=(ext4 xfs)

work=$(mktemp -d)
mounted=$work/mnt
store=$mounted/store
mkdir "$mounted"
trap 'umount -q "$mounted" || true; rm -rf --one-file-system "$work"' EXIT

# A pipe that nobody writes to: reading it with a timeout sleeps without starting a process.
mkfifo "$work/silence"
exec {silence}<>"$work/silence"

fail() {
    echo "FAILED: $*" >&2
    cat "$work/errors" >&2
    exit 1
}

# Records FIRST to END (not included), of many sizes. With PAUSE, in many small groups.
records() {
    local id width step=$(($2 - $1))
    [ "${3:-0}" = 0 ] || step=3
    for ((id = $1; id < $2; id++)); do
        width=$((id * 7919 % (id % 50 ? 300 : 9000)))
        printf '%d %*s\n' "$id" "$width" x 2>/dev/null || return 0
        ((id % step != step - 1)) || read -rt "${3:-0}" -u "$silence" || true
    done
}

attach() {
    mount -o "loop${1:+,$1}" "$work/image" "$mounted"
}

detach() {
    # The kernel may hold the writer's files for a moment after its end. It may also keep the filesystem
    # after the unmount, and a mount would then get the one that was shut down.
    for _ in $(seq 100); do
        umount -q "$mounted" || true
        [ -n "$(losetup -j "$work/image")" ] || return 0
        sleep 0.05
    done
    fail "cannot unmount"
}

# Checks that the store holds the first records, all acknowledged ones among them, and sets `kept`.
check() {
    "$galop" read "$store" >"$work/found" 2>>"$work/errors" || fail "$1: the store cannot be read"
    local found acknowledged
    found=$(wc -l <"$work/found")
    acknowledged=$((kept + $(wc -l <"$work/acks")))
    [ "$found" -ge "$acknowledged" ] || fail "$1: $acknowledged records were acknowledged, $found are left"
    records 0 "$found" | cmp -s - "$work/found" || fail "$1: the records have changed"
    total=$((total + acknowledged - kept))
    kept=$found
}

reopen() {
    "$galop" append "$store" </dev/null 2>>"$work/errors" || fail "$1: the store does not open"
    "$galop" verify "$store" >/dev/null 2>>"$work/errors" || fail "$1: the store is damaged"
}

# Cuts the power soon after the writer with process id PID has acknowledged something, at most MS
# milliseconds later, and mounts the filesystem again.
cut_under() {
    local writer=$1 in_time delay=$((RANDOM % $2))
    # Without its mount, the same path would name the filesystem that holds the image.
    mountpoint -q "$mounted" || fail "$mounted is not mounted"
    until [ -s "$work/acks" ] || ! kill -0 "$writer" 2>/dev/null; do sleep 0.002; done
    # Shows that the cut is real.
    echo "$cut" >"$mounted/unsynced"
    sleep "$(printf '0.%03d' "$delay")"
    # Only what was acknowledged by the moment of the cut counts. A writer outlives a shutdown as
    # it would not a power cut, and XFS can report success for a sync that the shutdown aborted.
    in_time=$(xfs_io -x -C "open -r $work/acks" -C stat -C "file 0" -C shutdown "$mounted" | sed -n 's/^stat.size = //p')
    wait "$writer" || true
    truncate -s "$in_time" "$work/acks"
    detach
    attach
    grep -qsx "$cut" "$mounted/unsynced" || unsynced_lost=$((unsynced_lost + 1))
    rm -f "$mounted/unsynced"
}

cut_one_partition() {
    local modes=(--no-fallback --no-fallback --no-io-uring --no-direct-io) pauses=(0 0.00005 0.00005)
    local cut unsynced_lost=0
    for cut in $(seq "$cuts"); do
        if [ $((cut % 10)) = 1 ]; then
            rm -rf "$store"
            kept=0
            reopen "cut $cut"
        fi
        : >"$work/errors"
        : >"$work/acks"
        "$galop" append "$store" --acks --segment-size $((RANDOM * 40)) "${modes[RANDOM % 4]}" \
            < <(records "$kept" $((kept + 30000)) "${pauses[RANDOM % 3]}") >"$work/acks" 2>>"$work/errors" &
        cut_under $! 60
        reopen "cut $cut"
        check "cut $cut"
    done
    [ "$unsynced_lost" -gt 0 ] || fail "no cut lost even unsynced data, so nothing was tested"
    echo "$cuts cuts, $total acknowledged records, none lost; an unsynced file was lost in $unsynced_lost"
}

# Checks that each of PARTITIONS partitions has its records in order, and all acknowledged ones.
check_partitions() {
    local partition
    for ((partition = 0; partition < $2; partition++)); do
        "$galop" read "$store" --partition "$partition" 2>>"$work/errors" || fail "$1: partition $partition cannot be read"
    done >"$work/found"
    awk 'FILENAME == ARGV[1] { if ($2 != count[$1]++ || length($3) != 1 + $2 * 7919 % 300) exit 1; next }
        $2 >= count[$1] + 0 { exit 1 }' "$work/found" "$work/all-acks" || fail "$1: a record is lost or has changed"
}

cut_many_partitions() {
    local cut unsynced_lost=0 replayed=0 acknowledged=0 partitions=64
    for cut in $(seq "$cuts"); do
        if [ $((cut % 5)) = 1 ]; then
            rm -rf "$store"
            : >"$work/all-acks"
        fi
        : >"$work/errors"
        : >"$work/acks"
        "$examples/many_partitions" "$store" "$partitions" >"$work/acks" 2>>"$work/errors" &
        cut_under $! 400
        cat "$work/acks" >>"$work/all-acks"
        acknowledged=$((acknowledged + $(wc -l <"$work/acks")))
        # Until the store is opened, readers show the journal's records and verify asks for a replay.
        check_partitions "cut $cut, before opening" "$partitions"
        "$galop" verify "$store" >/dev/null 2>&1 || replayed=$((replayed + 1))
        reopen "cut $cut"
        check_partitions "cut $cut" "$partitions"
    done
    [ "$replayed" -gt 0 ] || fail "no cut left records in a journal alone, so nothing was tested"
    echo "$cuts cuts under $partitions partitions, $acknowledged acknowledged records, none lost; $replayed needed a replay"
}

# Checks that each writer's records are in order, and that each acknowledged id has its record.
check_writers() {
    "$galop" read "$store" >"$work/found" 2>>"$work/errors" || fail "$1: the store cannot be read"
    # A writer counts from 0 again each time the example starts.
    awk 'FILENAME == ARGV[1] { acked[$1] = $2 " " $3; last = $1 > last ? $1 : last; next }
        ($2 != 0 && $2 != count[$1] + 1) || length($3) != 1 + ($1 + $2) * 7919 % 1200 { exit 1 }
        (found + 0) in acked && acked[found + 0] != $1 " " $2 { exit 1 }
        { count[$1] = $2; found++ }
        END { if (found <= last) exit 1 }' "$work/all-acks" "$work/found" || fail "$1: a record is lost or has changed"
}

# Whether the process PID soon has its segment open with O_DIRECT, as it does while it bypasses the journal.
starts_bypassing() {
    local descriptor flags direct=040000
    [ "$(uname -m)" != aarch64 ] || direct=0200000
    until [ -s "$work/acks" ] || ! kill -0 "$1" 2>/dev/null; do sleep 0.002; done
    while [ "$(wc -l <"$work/acks")" -lt 4000 ] && kill -0 "$1" 2>/dev/null; do
        descriptor=$(find "/proc/$1/fd" -lname '*.seg' -printf %f -quit 2>/dev/null) || continue
        flags=$(sed -n 's/^flags:\s*//p' "/proc/$1/fdinfo/$descriptor" 2>/dev/null) || continue
        ((!(flags & direct))) || return 0
    done
    return 1
}

cut_many_writers() {
    local cut unsynced_lost=0 bypassed=0 acknowledged=0
    for cut in $(seq "$cuts"); do
        if [ $((cut % 2)) = 1 ]; then
            rm -rf "$store"
            : >"$work/all-acks"
        fi
        : >"$work/errors"
        : >"$work/acks"
        "$examples/many_writers" "$store" >"$work/acks" 2>>"$work/errors" &
        if starts_bypassing $!; then bypassed=$((bypassed + 1)); fi
        cut_under $! 100
        cat "$work/acks" >>"$work/all-acks"
        acknowledged=$((acknowledged + $(wc -l <"$work/acks")))
        reopen "cut $cut"
        check_writers "cut $cut"
    done
    [ "$unsynced_lost" -gt 0 ] || fail "no cut lost even unsynced data, so nothing was tested"
    echo "$cuts cuts under 700 writers, $acknowledged acknowledgements checked, none lost; $bypassed followed a bypass"
}

# Fills the filesystem until this many bytes are free.
leave_free() {
    # XFS frees removed files in the background. Only an unmount is sure to wait for that.
    detach
    attach
    fallocate -l $(($(df -B1 --output=avail "$mounted" | tail -1) - $1)) "$mounted/filler"
}

fill_up() {
    rm -rf "$store"
    kept=0
    fallocate -l 16M "$mounted/ballast"
    reopen "filling"
    leave_free 20000000
    "$galop" append "$store" --acks --segment-size 3MB < <(records 0 9000000) >"$work/acks" 2>"$work/errors" &&
        fail "the disk did not fill up"
    grep -q "no space left" "$work/errors" || fail "the error does not name the full disk"
    cat /dev/zero 2>/dev/null >"$mounted/crumbs" || true
    check "full"
    reopen "full"
    rm "$mounted/ballast"
    sync -f "$mounted"
    records "$kept" $((kept + 5000)) | "$galop" append "$store" --acks >"$work/acks" 2>"$work/errors" ||
        fail "appends do not resume"
    check "with room again"

    detach
    attach ro
    for command in read dump inspect verify; do
        "$galop" "$command" "$store" >/dev/null 2>"$work/errors" || fail "$command fails on a read-only disk"
    done
    echo "filled up at $((kept - 5000)) records; read, reopened and resumed"
}

# Every kind of log must say how much a full disk took, and open again while it is still full.
fill_each_kind() {
    local form said
    for form in waltz horaedb rocksdb "rocksdb --puts"; do
        rm -rf "$store" "$mounted/filler" "$mounted/crumbs"
        leave_free 3000000
        # shellcheck disable=SC2086 # A form may have a flag.
        seq -f %0200g 200000 | "$galop" append "$store" --segment-size 400KiB --format $form 2>"$work/errors" &&
            fail "$form: the disk did not fill up"
        said=$(sed -n 's/^appended \([0-9]*\) .*/\1/p' "$work/errors")
        cat /dev/zero 2>/dev/null >"$mounted/crumbs" || true
        reopen "$form, full"
        [ "$said" = "$("$galop" dump "$store" | wc -l)" ] || fail "$form: $said records were not what was stored"
    done
    rm -rf "$store" "$mounted/filler" "$mounted/crumbs"
    echo "each kind of log counted what a full disk took, and reopened"
}

for filesystem in "${filesystems[@]}"; do
    echo "$filesystem:"
    rm -f "$work/image"
    truncate -s 320M "$work/image"
    "mkfs.$filesystem" -q "$work/image"
    attach
    total=0
    cut_one_partition
    cut_many_partitions
    cut_many_writers
    fill_each_kind
    fill_up
    detach
done
