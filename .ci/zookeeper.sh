#!/usr/bin/env bash
# Source it after lib.sh.

# Installs Debian's ZooKeeper, which brings Java, and runs it on loopback until the script exits.
# Its address is then in GALOP_TEST_ZOOKEEPER.
start_zookeeper() {
    install_packages zookeeper
    local port=22181
    while (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do port=$((port + 1)); done
    zookeeper_home=$(mktemp -d)
    printf '%s\n' "dataDir=$zookeeper_home" "clientPort=$port" clientPortAddress=127.0.0.1 \
        tickTime=1000 admin.enableServer=false >"$zookeeper_home/zoo.cfg"
    java -Xmx256m -Dzookeeper.jmx.log4j.disable=true -cp /usr/share/java/zookeeper.jar \
        org.apache.zookeeper.server.ZooKeeperServerMain "$zookeeper_home/zoo.cfg" >"$zookeeper_home/log" 2>&1 &
    zookeeper_pid=$!
    trap 'kill "$zookeeper_pid"; wait "$zookeeper_pid" || true; rm -rf "$zookeeper_home"' EXIT
    for _ in $(seq 240); do
        if (exec 3<>"/dev/tcp/127.0.0.1/$port" && printf srvr >&3 && timeout 2 grep -q '^Mode' <&3) 2>/dev/null; then
            export GALOP_TEST_ZOOKEEPER=127.0.0.1:$port
            return
        fi
        sleep 0.25
    done
    cat "$zookeeper_home/log" >&2
    echo "ZooKeeper did not start" >&2
    return 1
}
