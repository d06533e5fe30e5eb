#!/bin/sh
# Succeeds if the server's loop is running. It probes $EBBCACHE_SERVER, or else finds a listener.

# Other containers may share the network, so only the server's own sockets count.
is_the_servers() {
    for pid in $(pidof ebbcache memcached); do
        [ -z "$(find "/proc/$pid/fd" -follow -maxdepth 1 -inum "$1" -type s)" ] || return 0
    done
    return 1
}

# From the kernel's form: 32-bit words in hexadecimal, each with its last byte first.
decode_host() {
    case $1 in
        00000000) echo 127.0.0.1 ;;
        ????????) echo "$1" | sed -E 's/(..)(..)(..)(..)/0x\4 0x\3 0x\2 0x\1/' | xargs printf %d.%d.%d.%d ;;
        *[!0]*) echo "$1" | sed -E 's/(..)(..)(..)(..)/\4\3:\2\1:/g; s/:$//' ;;
        *) echo ::1 ;;
    esac
}

find_listener() {
    awk '$4 == "0A" { print $10, $2 } $4 == "00010000" { print $7, $8 }' \
        /proc/net/tcp* /proc/net/unix | while read -r inode address; do
        is_the_servers "$inode" || continue
        case $address in
            *:????) echo "$(decode_host "${address%:*}"):$((0x${address#*:}))" ;;
            *) realpath "$address" ;;
        esac
        break
    done
}

# The kernel accepts a connection, but only the server closes it once ours has ended. That needs no
# login, no certificate and no knowledge of the protocol. BusyBox's `timeout` would leave an orphan.
closes_its_end() {
    nc "$1" "$2" </dev/null &
    probe=$!
    for _ in $(seq 30); do
        kill -0 $probe 2>/dev/null || break
        sleep 0.1
    done
    kill $probe 2>/dev/null
    wait $probe
}

server=${EBBCACHE_SERVER:-$(find_listener 2>/dev/null)}
case $server in
    '') echo "ebbcache is not listening" ;;
    */*) ebbcache-cli -s "$server" ping && exit 0 ;;
    *)
        closes_its_end "$(echo "${server%:*}" | tr -d '[]')" "${server##*:}" && exit 0
        echo "no answer from $server"
        ;;
esac
exit 1
