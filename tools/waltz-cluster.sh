#!/usr/bin/env bash
# Runs a whole Waltz cluster on loopback, with galop or Java storage nodes. See docs/cluster.md.
set -euo pipefail

usage() {
    cat >&2 <<'END'
Usage: waltz-cluster.sh faults|bench JARS NODE NODE NODE

  faults  kill, restore and swap nodes under Waltz's validating client, then compare the replicas
  bench   measure with Waltz's producer benchmark
  JARS    a directory with the jars of Waltz 0.13.2's server, storage and tools, and their dependencies
  NODE    "galop" or "java"

Environment:
  GALOP      the galop command [galop]
  TMPDIR     where the data goes; it is kept, with the logs, after a failure [/tmp]
  BASE_PORT  the first of 20 free ports [24100]
  PATIENCE   the seconds that any one step may take [180]
END
    exit 2
}

[[ $# = 5 && $1 =~ ^(faults|bench)$ && "$3 $4 $5 " =~ ^((galop|java)\ ){3}$ ]] || usage
compgen -G "$2/*.jar" >/dev/null || { echo "there are no jars in $2" >&2; exit 2; }
mode=$1 jars=$(realpath "$2") kinds=("$3" "$4" "$5")
galop=$(command -v "${GALOP:-galop}") || { echo "there is no ${GALOP:-galop}; set GALOP" >&2; exit 2; }
galop=$(realpath "$galop")
base_port=${BASE_PORT:-24100} patience=${PATIENCE:-180}
partitions=2 password=loopback
clients=2 transactions_per_client=1500
tls=(--key-store keys.jks --trust-store keys.jks)
declare -A pids=()

say() { printf '%4d s  %s\n' "$SECONDS" "$*" >&2; }
fail() { say "FAILED: $*"; exit 1; }

finish() {
    local status=$? name
    for name in "${!pids[@]}"; do stop "$name" KILL; done
    if [ "$status" = 0 ]; then rm -rf "$home"; else say "the logs and data are in $home"; fi
}

# start NAME COMMAND...
start() {
    "${@:2}" >>"$1.log" 2>&1 &
    pids[$1]=$!
}

# stop NAME SIGNAL
stop() {
    kill "-$2" "${pids[$1]}" 2>/dev/null || true
    wait "${pids[$1]}" 2>/dev/null || true
    unset "pids[$1]"
}

# await WHAT COMMAND...: repeats the command until it succeeds, and keeps the load going meanwhile.
await() {
    local deadline=$((SECONDS + patience)) name
    until "${@:2}" >>await.log 2>&1; do
        keep_loading
        for name in "${!pids[@]}"; do
            [ "$name" = client ] || kill -0 "${pids[$name]}" 2>/dev/null || fail "$name has died"
        done
        ((SECONDS < deadline)) || fail "waited $patience s for $1"
        sleep 0.2
    done
}

# --- The cluster

port_of() { echo $((base_port + 10 + 3 * $1)); } # a node's data port; admin and HTTP follow
is_listening() { (: <"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }

key_stores() {
    local kind
    for kind in key trust; do
        printf '%s\n' "$1.ssl.${kind}Store.location: $home/keys.jks" "$1.ssl.${kind}Store.password: $password"
    done
}

configure() {
    local node port cluster=(
        "zookeeper.connectString: 127.0.0.1:$base_port" "zookeeper.sessionTimeout: 30000" "cluster.root: /waltz"
    )
    for port in $(seq "$base_port" $((base_port + 19))); do
        if is_listening "$port"; then fail "port $port is in use; set BASE_PORT"; fi
    done
    # Waltz binds to the address of the host name.
    echo "127.0.0.1 localhost $(uname -n)" >hosts
    java=(java -Xmx1g -XX:+UseSerialGC "-Djdk.net.hosts.file=$home/hosts" -cp "$jars/*")
    # Short-lived JVMs start sooner without the optimising compiler, but a measured one needs it.
    brief_java=("${java[@]}" -XX:TieredStopAtLevel=1)
    [ "$mode" = bench ] || java=("${brief_java[@]}")
    keytool -genkeypair -alias waltz -keyalg RSA -dname CN=localhost -storetype JKS -keystore keys.jks \
        -storepass "$password" -keypass "$password" 2>keytool.log
    printf '%s\n' dataDir=zookeeper "clientPort=$base_port" clientPortAddress=127.0.0.1 \
        admin.enableServer=false >zoo.cfg
    {
        printf '%s\n' "${cluster[@]}" "zookeeper.connectTimeout: 60000" "client.maxConcurrentTransactions: 64"
        key_stores client
    } >tools.yml
    {
        printf '%s\n' "${cluster[@]}" "server.port: $((base_port + 1))" "server.jetty.port: $((base_port + 2))"
        # Small segments and frequent sessions make the faults meet rolls and recoveries.
        [ "$mode" = bench ] || printf '%s\n' "storage.maxRetryInterval: 1000" "storage.checkpointInterval: 1000"
        key_stores server
    } >server.yml
    for node in 0 1 2; do
        port=$(port_of "$node")
        mkdir "data$node"
        {
            printf '%s\n' "${cluster[@]}" "storage.directory: $home/data$node" "storage.port: $port" \
                "storage.admin.port: $((port + 1))" "storage.jetty.port: $((port + 2))"
            [ "$mode" = bench ] || echo "storage.segment.size.threshold: 20000"
            key_stores storage
        } >"node$node.yml"
    done
    unset GALOP_KEY GALOP_PARTITIONS
    export GALOP_ZOOKEEPER=127.0.0.1:$base_port GALOP_CLUSTER_ROOT=/waltz
    export GALOP_KEY_STORE_PASSWORD=$password GALOP_TRUST_STORE_PASSWORD=$password
}

start_nodes() {
    local node
    for node in "$@"; do
        if [ "${kinds[node]}" = galop ]; then
            start "node$node" "$galop" serve "node$node.yml" --bind 127.0.0.1
        else
            start "node$node" "${java[@]}" com.wepay.waltz.storage.WaltzStorage "node$node.yml"
        fi
    done
    for node in "$@"; do await "node $node to start" is_listening $(($(port_of "$node") + 2)); done
}

start_server() {
    start server "${java[@]}" com.wepay.waltz.server.WaltzServer server.yml
    await "the Waltz server to start" is_listening $((base_port + 2))
}

start_cluster() {
    local node port
    start zookeeper "${brief_java[@]}" org.apache.zookeeper.server.ZooKeeperServerMain zoo.cfg
    await "ZooKeeper to start" is_listening "$base_port"
    timeout --foreground "$patience" "${brief_java[@]}" com.wepay.waltz.tools.zk.ZooKeeperCli create \
        --cli-config-path tools.yml --name loopback --partitions "$partitions" >create.log 2>&1
    key=$("$galop" cluster key)
    for node in 0 1 2; do
        port=$(port_of "$node")
        "$galop" cluster add-node "127.0.0.1:$port" --admin-port $((port + 1)) --group "$node"
        "$galop" cluster assign "0-$((partitions - 1))" --node "127.0.0.1:$port"
    done
    start_nodes 0 1 2
    "$galop" cluster sync "${tls[@]}" >sync.log
    start_server
    say "running, with nodes ${kinds[*]}"
}

# --- Load

is_loading=false committed=0

# Starts the validating client again whenever it has ended. It exits 0 only when all its transactions
# are committed, and it has read the log from the start and found each record where it belongs.
keep_loading() {
    if [ -n "${pids[client]:-}" ]; then
        if kill -0 "${pids[client]}" 2>/dev/null; then return; fi
        wait "${pids[client]}" || fail "the validating client failed"
        unset "pids[client]"
        committed=$((committed + clients * transactions_per_client))
    fi
    if "$is_loading"; then
        start client "${java[@]}" com.wepay.waltz.tools.client.ClientCli validate --cli-config-path tools.yml \
            --num-clients "$clients" --txn-per-client "$transactions_per_client" --interval 5 \
            --num-active-partitions "$partitions"
    fi
}

is_idle() { [ -z "${pids[client]:-}" ]; }

# admin NODE ARGUMENT...
admin() {
    "$galop" admin "${@:2}" --node "127.0.0.1:$(($(port_of "$1") + 1))" --key "$key" --partitions "$partitions" "${tls[@]}"
}

records_on() {
    admin "$1" list 2>>list.log | awk 'NR > 1 && $NF != "-" { sum += $NF + 1 } END { print sum + 0 }'
}

holds() { (($(records_on "$1") >= $2)); }

# progress NODE...: waits until each of them holds 100 records more than any of them does now.
progress() {
    local node most=0 count
    for node in "$@"; do
        count=$(records_on "$node")
        most=$((count > most ? count : most))
    done
    for node in "$@"; do await "node $node to pass $most records" holds "$node" $((most + 100)); done
}

# --- Faults

# take_down NODE SIGNAL: stops it, and sees the other two commit without it.
take_down() {
    stop "node$1" "$2"
    progress $((($1 + 1) % 3)) $((($1 + 2) % 3))
}

bring_up() {
    start_nodes "$@"
    progress 0 1 2
}

# A Java node does not tell its fence, so there the wait ends at once.
is_fence_past_session() { [[ ${kinds[0]} = java || $(admin 0 list 2>&1) = *"partition 0 has its fence"* ]]; }

# Each new server starts a new session, which raises the fence of the partition that refuses it.
recover_offline() {
    admin 0 set 0 --available false >>recover.log
    is_loading=false
    await "the validating client to end" is_idle
    stop server TERM
    start_server
    is_loading=true
    progress 1 2
    await "the server to try node 0" is_fence_past_session
    admin 0 copy 0 --from "127.0.0.1:$(($(port_of 1) + 1))" >>recover.log 2>&1 || fail "the offline recovery was refused"
    admin 0 set 0 --available true >>recover.log
    progress 0 1 2
}

# The server sends twenty records at a time to a replica that is behind, whatever their size.
catch_up_on_large_records() {
    local count=48
    stop node0 TERM
    timeout --foreground "$patience" "${java[@]}" com.wepay.waltz.tools.performance.PerformanceCli test-producers \
        --cli-config-path tools.yml --txn-size 4000000 --num-thread 1 --txn-per-thread "$count" --interval 100 \
        --num-active-partitions 1 --mount_from_latest >large.log 2>&1 || fail "the large records were not committed"
    # The producer sends one more first, to mount the partition.
    committed=$((committed + count + 1))
    start_nodes 0
    await "node 0 to catch up on large records" holds 0 "$committed"
}

compare_replicas() {
    local node count
    for node in 0 1 2; do
        stop "node$node" TERM
        "$galop" verify "data$node" >>verify.log || fail "node $node's files are damaged"
        # Each node notes the time at which it stored a record itself.
        "$galop" dump "data$node" | sed -E 's/,"time":[^,]*}$/}/' >"dump$node"
        count=$(wc -l <"dump$node")
        [ "$count" = "$committed" ] || fail "node $node holds $count records of $committed"
        cmp dump0 "dump$node" || fail "nodes 0 and $node hold different records"
    done
}

faults() {
    local node signal
    is_loading=true
    progress 0 1 2
    "$galop" backup data0 backup >backup.log
    for node in 0 1 2; do
        say "killing node $node (${kinds[node]})"
        take_down "$node" KILL
        bring_up "$node"
    done
    say "killing all three at once"
    kill -KILL "${pids[node0]}" "${pids[node1]}" "${pids[node2]}"
    for node in 0 1 2; do stop "node$node" KILL; done 2>/dev/null
    bring_up 0 1 2
    say "putting node 0 back from $(records_on 0) records to a backup of $("$galop" dump backup | wc -l)"
    take_down 0 KILL
    rm -r data0
    mv backup data0
    bring_up 0
    for signal in TERM TERM KILL KILL; do
        take_down 2 "$signal"
        if [ "${kinds[2]}" = galop ]; then kinds[2]=java; else kinds[2]=galop; fi
        say "swapping node 2 to ${kinds[2]} after SIG$signal"
        bring_up 2
    done
    say "recovering partition 0 of node 0 offline, while the server keeps trying it"
    recover_offline
    is_loading=false
    await "the validating client to end" is_idle

    # A new server has nothing cached, so this read comes from the nodes.
    say "reading all $committed transactions through a new server"
    stop server TERM
    start_server
    timeout --foreground "$patience" "${java[@]}" com.wepay.waltz.tools.client.ClientCli create-consumer \
        --cli-config-path tools.yml --txn-per-client "$committed" --num-active-partitions "$partitions" \
        >consumer.log 2>&1 || fail "the log does not read back"
    # Last, because the validating client would not accept these records.
    say "letting node 0 catch up on records of 4 MB"
    catch_up_on_large_records
    for node in 0 1 2; do await "node $node to catch up" holds "$node" "$committed"; done
    stop server KILL
    compare_replicas
    echo "passed: $committed transactions were committed, and each replica holds the same $committed"
}

# --- Speed

# produce LABEL CLIENTS TRANSACTIONS_EACH MEAN_PAUSE_MS
produce() {
    timeout --foreground "$patience" "${java[@]}" com.wepay.waltz.tools.performance.PerformanceCli test-producers \
        --cli-config-path tools.yml --txn-size 256 --num-thread "$2" --txn-per-thread "$3" --interval "$4" \
        --num-active-partitions "$partitions" --mount_from_latest 2>>producer.log |
        awk -v label="${kinds[*]}, $1" '/^Transaction\/sec/ { rate = $NF }
            /^MilliSec/ { printf "%s: %.0f transactions/s, mean latency %.2f ms\n", label, rate, $NF }'
}

bench() {
    produce warm-up 2 10000 0 >&2
    produce saturated 2 10000 0
    produce paced 1 1000 5
}

home=$(realpath "$(mktemp -d)")
trap finish EXIT
cd "$home"
configure
start_cluster
if [ "$mode" = bench ]; then bench; else faults; fi
