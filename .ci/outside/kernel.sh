#!/usr/bin/env bash
# What only a real kernel shows: syncs that must reach a FUSE filesystem, and a shortage of threads.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

if [ "${1:-}" != --as-root ]; then
    install_packages bindfs fuse3 strace util-linux
    # Builds the command as the tests have it, so that nothing is compiled twice.
    cargo test --locked --all-features --no-run
    as_root timeout 300 bash .ci/outside/kernel.sh --as-root
    exit
fi

work=$(mktemp -d -p /var/tmp)
trap 'umount -q "$work/fuse" || true; rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
mkdir "$work/disk" "$work/fuse"
cp target/debug/galop "$work"
galop=$work/galop

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# Sends records FIRST to LAST to the coprocess, each only after the one before it is acknowledged.
append_singly() {
    local id
    for id in $(seq "$1" "$2"); do
        echo "$id" >&"${writer[1]}"
        read -rt 30 -u "${writer[0]}" _ || fail "record $id was not acknowledged"
    done
}

# Ends the coprocess's input, and waits for it.
finish() {
    local input=${writer[1]}
    exec {input}>&-
    wait "$1" || fail "the writer failed"
}

# Mounts FUSE with the given options. Its server's syncs are traced.
mount_fuse() {
    strace -f -qq -e trace=fsync,fdatasync -o "$work/syncs" bindfs -f "$@" "$work/disk" "$work/fuse" &
    until mountpoint -q "$work/fuse"; do
        kill -0 $! || fail "FUSE cannot be mounted"
        sleep 0.05
    done
}

unmount_fuse() {
    umount "$work/fuse"
    wait
    rm -rf "${work:?}/disk/"*
}

for form in waltz horaedb rocksdb; do
    mount_fuse -o direct_io
    coproc writer { exec "$galop" append "$work/fuse/store" --format "$form" --acks; }
    pid=$!
    append_singly 1 100
    finish "$pid"
    unmount_fuse
    syncs=$(grep -c sync "$work/syncs")
    [ "$syncs" -ge 100 ] || fail "$form: 100 appends on FUSE caused $syncs syncs"
    echo "$form: 100 appends on FUSE caused $syncs syncs"
done

# The server now opens its own files with O_DIRECT, and gets writes in pieces that are not aligned.
mount_fuse --forward-odirect=1 -o max_write=4100
"$galop" doctor "$work/fuse" | grep "a write and then fdatasync" || fail "doctor does not say how FUSE is synced"
seq 100000 | "$galop" append "$work/fuse/store" 2>&1 | grep "no O_DIRECT" || fail "a false O_DIRECT went unnoticed"
"$galop" read "$work/fuse/store" | cmp - <(seq 100000) || fail "records are lost without O_DIRECT"
unmount_fuse

# The limit on processes binds every user but root. Each record needs a new segment, and so files.
install -d -o nobody "$work/limited"
as_nobody=(setpriv --reuid nobody --regid nogroup --clear-groups)
coproc writer { exec "${as_nobody[@]}" "$galop" append "$work/limited/store" --segment-size 1 --acks; }
pid=$!
append_singly 1 5
"${as_nobody[@]}" prlimit --pid "$pid" --nproc=1:
# By then the idle helpers have ended, and no others can start.
sleep 12
append_singly 6 50
finish "$pid"
"$galop" read "$work/limited/store" | cmp - <(seq 50) || fail "records are lost when threads are short"
echo "appends went on while no thread could be started"
