# shellcheck shell=bash disable=SC2034,SC2154 # It shares variables with machine.sh.
# The cases of machine.sh for the Debian package.
systemd_cases=(
    pasted_flags swap swap_as_root swap_with_a_unix_socket swap_that_fails private_tmp
    socket_addresses socket_after_a_slip stalled_save locked_memory memory_high ram_disk
    reload reload_with_a_slip reload_with_no_change reload_of_an_override reload_of_a_template
    reload_behind_the_socket reload_after_a_swap watchdog_after_a_reload stop_during_a_reload
    upgrade_by_handover upgrade_by_restart purge
)
settings_file=/etc/ebbcache/ebbcache.conf

log() {
    journalctl --sync
    journalctl --quiet --since "$since" --unit 'ebbcache*' --output cat
}
logs() { grep -qe "$1" <<<"$(log)" || fail "the log lacks '$1'"; }
is() { [ "$(systemctl show --property "$2" --value "$1")" = "$3" ] || fail "$1's $2 is not $3"; }
add_settings() { printf '%s\n' "$@" >>$settings_file; }
install_package() { dpkg --install "$package" </dev/null >/dev/null; }
swap_as_documented() { bash -ec "$(documented /usr/share/ebbcache/replace-memcached)"; }

# Usage: edit UNIT LINE...
edit() {
    mkdir -p "/etc/systemd/system/$1.d"
    printf '%s\n' "${@:2}" >"/etc/systemd/system/$1.d/override.conf"
    systemctl daemon-reload
}

main_pid() { systemctl show --property MainPID --value "$1"; }
is_gone() { [ ! -e "/proc/$1" ]; }

# Runs a command while one connection to the port has every reply checked.
# Usage: under_a_client PORT COMMAND...
under_a_client() {
    local client report=$scratch/client-$1
    : >"$report"
    python3 tests/install/steady_client.py "$1" >"$report" &
    client=$!
    eventually grep -q ready "$report"
    "${@:2}"
    kill "$client" || true
    wait "$client" || fail "the client saw a fault"
    tail -n 1 "$report"
}

# The command must leave another process as the unit's main one, with no restart.
# Usage: hands_over UNIT COMMAND...
hands_over() {
    local old
    old=$(main_pid "$1")
    "${@:2}"
    [ "$(main_pid "$1")" != "$old" ] || fail "$1 has the same process"
    eventually is_gone "$old"
    is "$1" SubState running
    is "$1" NRestarts 0
}

# Usage: reloads UNIT PORT
reloads() { under_a_client "$2" hands_over "$1" systemctl reload "$1"; }
fails() { ! "$@" 2>/dev/null || fail "$* succeeded"; }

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

reload() {
    systemctl start ebbcache
    for megabytes in 256 32; do
        add_settings "-m $megabytes"
        reloads ebbcache 11211
        has_setting maxbytes $((megabytes << 20))
    done
    ! log | grep -iE 'warning|not our child' || fail "there is a warning"
    ebbcache-cli set greeting hello
    systemctl stop ebbcache
    is ebbcache Result success
    systemctl start ebbcache
    [ "$(ebbcache-cli get greeting)" = hello ] || fail "a stop after a reload saved nothing"
}

reload_with_a_slip() {
    systemctl start ebbcache
    local server
    server=$(main_pid ebbcache)
    # The first fails as the flags are read, and the second once the old server has been met.
    for slip in '-m lots' '-Y /etc/ebbcache/userz'; do
        add_settings "$slip"
        under_a_client 11211 fails systemctl reload ebbcache
        logs "${slip#* }"
        is ebbcache MainPID "$server"
        sed -i '$d' $settings_file
    done
    add_settings '-m 100'
    reloads ebbcache 11211
}

reload_with_no_change() {
    local users=/run/ebbcache.users server
    trap 'rm /run/ebbcache.users' EXIT
    systemctl start ebbcache
    server=$(main_pid ebbcache)
    add_settings '# A comment is no change.'
    under_a_client 11211 systemctl reload ebbcache
    is ebbcache MainPID "$server"
    echo user:first >$users
    add_settings "-Y $users"
    hands_over ebbcache systemctl reload ebbcache
    server=$(main_pid ebbcache)
    echo user:second >$users
    systemctl reload ebbcache
    is ebbcache MainPID "$server"
    EBBCACHE_USER=user EBBCACHE_PASSWORD=second ebbcache-cli set greeting hello
}

reload_of_an_override() {
    echo user:password >/run/ebbcache.users
    trap 'rm /run/ebbcache.users' EXIT
    edit ebbcache.service '[Service]' ExecStart= 'ExecStart=ebbcache -Y /run/ebbcache.users'
    systemctl start ebbcache
    systemctl reload ebbcache
    eventually logs 'reloaded the auth file'
}

reload_of_a_template() {
    systemctl start ebbcache@0
    echo '-m 100' >/etc/ebbcache/0.conf
    reloads ebbcache@0 1120
    has_setting maxbytes $((100 << 20)) -s 127.0.0.1:1120
    ebbcache-cli -s 127.0.0.1:1120 set greeting hello
    systemctl restart ebbcache@0
    [ "$(ebbcache-cli -s 127.0.0.1:1120 get greeting)" = hello ] || fail "the item was not saved"
}

reload_behind_the_socket() {
    edit ebbcache.socket '[Socket]' ListenStream=127.0.0.1:11300
    systemctl start ebbcache.socket ebbcache
    for connections in 500 600; do
        add_settings "-c $connections"
        reloads ebbcache 11300
        has_setting maxconns $connections
    done
    systemctl stop ebbcache 2>/dev/null
    has_setting maxconns 600 -s 127.0.0.1:11300
}

reload_after_a_swap() {
    swap_as_documented
    add_settings '-m 100' '-o drop_privileges'
    reloads ebbcache 11211
    add_settings '-m 200'
    reloads ebbcache 11211
    has_setting maxbytes $((200 << 20))
}

watchdog_after_a_reload() {
    edit ebbcache.service '[Service]' WatchdogSec=6
    systemctl start ebbcache
    add_settings '-m 100'
    reloads ebbcache 11211
    sleep 10
    is ebbcache NRestarts 0
    kill -STOP "$(main_pid ebbcache)"
    eventually is ebbcache NRestarts 1
    logs 'Watchdog timeout'
    eventually ebbcache-cli ping
}

stop_during_a_reload() {
    local keys=300000 old
    systemctl start ebbcache
    ebbcache-bench --keys $keys --value-size 10 --depth 64 --connections 1 --requests 1 &>/dev/null
    # The stop comes before the new server has the connections, and then while the items move.
    for wait in --no-block --quiet; do
        add_settings "-c $((1000 + ${#wait}))"
        old=$(main_pid ebbcache)
        systemctl reload $wait ebbcache
        ! is_gone "$old" || fail "the move was too quick for a stop to meet it"
        systemctl stop ebbcache
        ! pidof ebbcache || fail "a server outlasted the stop"
        # systemd takes it for a failure when it has killed a reload's command.
        [ $wait = --no-block ] || is ebbcache Result success
        systemctl start ebbcache
        grep -qE "^curr_items +$keys\$" <<<"$(ebbcache-cli stats)" || fail "items were lost"
    done
}

upgrade_by_handover() {
    systemctl start ebbcache ebbcache@0
    under_a_client 11211 under_a_client 1120 hands_over ebbcache hands_over ebbcache@0 install_package
    # A server that cannot be succeeded stays, though its settings pass --check.
    local server
    server=$(main_pid ebbcache)
    add_settings '-Y /etc/ebbcache/userz'
    grep 'ebbcache.service still runs the old program' <<<"$(install_package 2>&1)"
    is ebbcache MainPID "$server"
}

# The released package has no handover.
upgrade_by_restart() {
    # After a failure, the next case must not get the released package.
    trap '[ $? = 0 ] || dpkg --purge ebbcache &>/dev/null' EXIT
    dpkg --purge ebbcache >/dev/null
    dpkg --install "$released" >/dev/null
    sed -i 's/^OPTIONS="-m 64 -p 11211 -l 127.0.0.1/OPTIONS="-m 100 \\\n -c 500/' $settings_file
    add_settings EBBCACHE_LISTEN=127.0.0.7
    echo 'OPTIONS="-p 11213 -m 32"' >/etc/ebbcache/0.conf
    systemctl start ebbcache ebbcache@0
    ebbcache-cli -s 127.0.0.7:11211 set greeting hello
    # Early releases had systemd read the file, as root.
    chmod 600 $settings_file
    # A server is not stopped for settings that cannot be read.
    echo nonsense >>/etc/ebbcache/0.conf
    local instance
    instance=$(main_pid ebbcache@0)
    install_package
    is ebbcache@0 MainPID "$instance"
    sed -i '$d' /etc/ebbcache/0.conf
    install_package
    [ "$(pgrep --count --full 'ebbcache .*--handover')" = 2 ] || fail "the servers were not restarted"
    has_setting maxbytes $((100 << 20)) -s 127.0.0.7:11211
    has_setting maxconns 500 -s 127.0.0.7:11211
    has_setting maxbytes $((32 << 20)) -s 127.0.0.1:11213
    [ "$(ebbcache-cli -s 127.0.0.7:11211 get greeting)" = hello ] || fail "the item was lost"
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
