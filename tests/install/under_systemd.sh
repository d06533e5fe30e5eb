# shellcheck shell=bash disable=SC2034,SC2154 # It shares variables with machine.sh.
# The cases of machine.sh for the Debian package.
systemd_cases=(
    pasted_flags swap swap_as_root swap_with_a_unix_socket swap_that_fails private_tmp
    socket_addresses socket_after_a_slip stalled_save locked_memory memory_high ram_disk upgrade purge
)
settings_file=/etc/ebbcache/ebbcache.conf

log() {
    journalctl --sync
    journalctl --quiet --since "$since" --unit 'ebbcache*' --output cat
}
logs() { grep -qe "$1" <<<"$(log)" || fail "the log lacks '$1'"; }
is() { [ "$(systemctl show --property "$2" --value "$1")" = "$3" ] || fail "$1's $2 is not $3"; }
add_settings() { printf '%s\n' "$@" >>$settings_file; }
swap_as_documented() { bash -ec "$(documented /usr/share/ebbcache/replace-memcached)"; }

# Usage: edit UNIT LINE...
edit() {
    mkdir -p "/etc/systemd/system/$1.d"
    printf '%s\n' "${@:2}" >"/etc/systemd/system/$1.d/override.conf"
    systemctl daemon-reload
}

pasted_flags() {
    add_settings -d '-u memcache' '-P /var/run/memcached/memcached.pid' 'logfile /var/log/memcached.log' \
        '-m 256' '-l 127.0.0.1,::1,127.9.8.7' '-c 2048'
    systemctl start ebbcache
    has_setting maxbytes $((256 << 20)) -s 127.9.8.7:11211
    has_setting maxconns 2048 -s '[::1]:11211'
    is ebbcache NRestarts 0
    ! log | grep warning || fail "there is a warning"
}

swap() {
    # Without a -l, memcached listens everywhere.
    sed -i 's/^-m 64/-m 256/; /^-l /d; s/^# -c 1024/-c 2048/' /etc/memcached.conf
    systemctl enable --quiet --now memcached
    swap_as_documented
    has_setting maxbytes $((256 << 20)) -s 127.9.8.7:11211
    has_setting maxconns 2048
    is memcached UnitFileState disabled
    is ebbcache UnitFileState enabled
    is ebbcache.socket ActiveState inactive
    ebbcache-cli set greeting hello
    systemctl restart ebbcache
    [ "$(ebbcache-cli get greeting)" = hello ] || fail "the item did not survive a restart"
}

swap_as_root() {
    sed -i 's/^-u memcache/-u root/' /etc/memcached.conf
    swap_as_documented
    is ebbcache User root
    is ebbcache NRestarts 0
    ebbcache-cli ping
}

swap_with_a_unix_socket() {
    local socket=/var/run/memcached/memcached.sock
    local client=(setpriv --reuid nobody --regid nogroup --groups memcache ebbcache-cli -s "$socket")
    sed -i "s|^-d|-s $socket\n-a 770|" /etc/memcached.conf
    systemctl enable --quiet --now memcached
    eventually "${client[@]}" ping
    swap_as_documented
    "${client[@]}" ping
    # As after a boot without memcached's package.
    systemctl stop ebbcache
    rm -r /run/memcached
    systemctl start ebbcache
    "${client[@]}" ping
}

swap_that_fails() {
    install -m 600 <(echo user:password) /etc/memcached.users
    echo '-Y /etc/memcached.users' >>/etc/memcached.conf
    systemctl enable --quiet --now memcached
    ! swap_as_documented || fail "it started without its users"
    is memcached ActiveState active
    is memcached UnitFileState enabled
    is ebbcache User ebbcache
    [[ $(dpkg --verify ebbcache) != */etc/* ]] || fail "the settings were not put back"
}

private_tmp() {
    add_settings '-s /tmp/memcached.sock'
    systemctl start ebbcache
    logs 'PrivateTmp), so no client can reach it'
}

socket_addresses() {
    add_settings '-l 127.0.0.1,127.0.0.5'
    systemctl enable --quiet --now ebbcache.socket ebbcache
    logs 'warning: .*127.0.0.5'
    # The last is an address that this machine does not have yet.
    # shellcheck disable=SC2016 # The backquotes are Markdown's.
    edit ebbcache.socket "$(sed -n '/^```ini$/,/^```$/{/```/!p}' docs/install.md)" ListenStream=192.0.2.1:11300
    bash -ec "$(documented 'systemctl stop ebbcache.socket')"
    ebbcache-cli -s 127.0.0.2:11211 ping
    ebbcache-cli -s /run/ebbcache.sock ping
    ip address add 192.0.2.1/32 dev lo
    trap 'ip address delete 192.0.2.1/32 dev lo; rm /run/ebbcache.sock' EXIT
    ebbcache-cli -s 192.0.2.1:11300 ping
}

socket_after_a_slip() {
    systemctl start ebbcache.socket ebbcache
    add_settings '-m lots'
    ! systemctl restart ebbcache 2>/dev/null || fail "it started"
    ! ebbcache-cli ping 2>/dev/null || fail "it answered"
    sleep 25
    logs 'line 20: -m lots'
    is ebbcache.socket ActiveState active
    sed -i '$d' $settings_file
    eventually ebbcache-cli ping
}

stalled_save() {
    systemctl start ebbcache
    ebbcache-bench --keys 500 --value-size 100000 --requests 1 &>/dev/null
    ebbcache-cli set greeting hello
    local server
    server=$(pidof ebbcache)
    systemctl stop --no-block ebbcache
    until [ -n "$(find /var/lib/ebbcache -name snapshot.tmp -size +1M)" ]; do
        kill -0 "$server" || fail "the save was too quick to be stalled"
    done
    # For longer than the watchdog's time.
    kill -STOP "$server"
    sleep 45
    kill -CONT "$server"
    systemctl stop ebbcache
    is ebbcache Result success
    systemctl start ebbcache
    [ "$(ebbcache-cli get greeting)" = hello ] || fail "the snapshot was lost"
}

locked_memory() {
    # Leaves little memory free, and much available.
    truncate --size "$(awk '/^MemTotal/ { print $2 }' /proc/meminfo)K" /var/tmp/filler
    trap 'rm /var/tmp/filler' EXIT
    cat /var/tmp/filler >/dev/null
    add_settings '-m 1024' -k
    # Taking the memory may take longer, but no step of it does.
    edit ebbcache.service '[Service]' TimeoutStartSec=4
    systemctl start ebbcache
    local locked
    locked=$(awk '/^Locked/ { print int($2 / 1024) }' "/proc/$(pidof ebbcache)/smaps_rollup")
    echo "$locked MiB are locked"
    [ "$locked" -gt 1000 ] || fail "that is too little"
}

memory_high() {
    echo '-m 75%' >/etc/ebbcache/0.conf
    edit ebbcache@0.service '[Service]' MemoryHigh=512M
    systemctl start ebbcache@0
    has_setting maxbytes $((384 << 20)) -s 127.0.0.1:1120
}

ram_disk() {
    trap 'systemctl stop ebbcache; rm -f /dev/shm/cache* /run/ebbcache/cache*' EXIT
    for folder in /dev/shm /run/ebbcache; do
        add_settings "-e $folder/cache"
        systemctl restart ebbcache
        ebbcache-cli set greeting "$folder"
        systemctl stop ebbcache
        systemctl start ebbcache
        [ "$(ebbcache-cli get greeting)" = "$folder" ] || fail "the snapshot in $folder was lost"
    done
}

upgrade() {
    dpkg --purge ebbcache >/dev/null
    dpkg --install "$released" >/dev/null
    sed -i 's/^OPTIONS="-m 64 -p 11211 -l 127.0.0.1/OPTIONS="-m 100 \\\n -c 500/' $settings_file
    add_settings EBBCACHE_LISTEN=127.0.0.7
    chmod 600 $settings_file
    echo 'OPTIONS="-p 11213 -m 32"' >/etc/ebbcache/0.conf
    systemctl start ebbcache ebbcache@0
    ebbcache-cli -s 127.0.0.7:11211 set greeting hello
    dpkg --install "$package" </dev/null >/dev/null
    [ "$(pgrep --count --full 'ebbcache --config')" = 2 ] || fail "the servers were not restarted"
    has_setting maxbytes $((100 << 20)) -s 127.0.0.7:11211
    has_setting maxconns 500 -s 127.0.0.7:11211
    has_setting maxbytes $((32 << 20)) -s 127.0.0.1:11213
    [ "$(ebbcache-cli -s 127.0.0.7:11211 get greeting)" = hello ] || fail "the item was lost"
    # A server is not stopped for settings that cannot be read.
    add_settings nonsense
    dpkg --install "$package" </dev/null >/dev/null
    ebbcache-cli -s 127.0.0.7:11211 ping
    chmod 644 $settings_file
}

purge() {
    swap_as_documented
    systemctl enable --quiet --now ebbcache@0
    bash -ec "$(documented 'apt purge ebbcache') --yes" &>/dev/null
    local left
    left=$(find /etc /run /usr/bin /usr/share/ebbcache* /var/lib -maxdepth 4 -name '*ebbcache*' 2>/dev/null || true)
    [ -z "$left" ] || fail "the purge left $left"
}
